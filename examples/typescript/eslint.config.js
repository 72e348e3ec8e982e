import js from "@eslint/js";
import ts from "typescript-eslint";

// The rules that read types catch a missing await, which would put a statement outside its transaction.
export default [
  js.configs.recommended,
  ...ts.configs.recommendedTypeChecked,
  { languageOptions: { parserOptions: { projectService: true } } },
];
