// One attempt in full: the curl line that does the same, and the answer.

import { tell } from "./dialogs.js";
import { $, fill, h } from "./dom.js";
import { compact, indent } from "./json.js";
import { session } from "./session.js";
import { RACERS } from "./situations.js";

/** @typedef {import("./run.js").Attempt} Attempt */

const VARIABLES = { client: "TOKEN", other: "OTHER_TOKEN", operator: "OPERATOR_TOKEN" };
const HEADERS = ["Idempotent-Replayed", "Idempotency-Expires", "Location"];

/** Makes any text one word for a POSIX shell. @param {string} text */
const quote = (text) => `'${text.replaceAll("'", `'\\''`)}'`;

/** @param {Attempt} attempt */
function curl({ role, method, path, key, body, racing }) {
  const line = [
    `curl -si${method === "POST" ? "" : ` -X ${method}`} ${quote(new URL(path, location.href).href)}`,
    `-H "Authorization: Bearer $${VARIABLES[role]}"`,
    ...(key === undefined ? [] : [`-H ${quote(`Idempotency-Key: ${key}`)}`]),
    `--data-raw ${quote(compact(body))}`,
  ].join(" \\\n  ");
  return racing ? `for i in $(seq ${RACERS}); do ${line} &\ndone; wait` : line;
}

/** @param {Attempt} attempt */
function answerText({ answer, hangUp }) {
  if (!answer) return ["Waiting…"];
  if (answer.status === 0) return [hangUp ? "The page closed the request without reading its answer." : "None came."];
  const headers = HEADERS.filter((name) => answer.headers.has(name)).map((name) => `${name}: ${answer.headers.get(name)}\n`);
  return [h("b", "", `HTTP ${answer.status}\n`), h("span", "soft", ...headers), "\n", indent(answer.text)];
}

/** @param {Attempt} attempt */
export function drawExchange(attempt) {
  fill($("curl"), curl(attempt));
  fill($("answer-title"), "Answer ", h("span", "soft plain", `· ${attempt.label}`));
  fill($("answer"), ...answerText(attempt));
  $("copy").hidden = !navigator.clipboard; // as on plain HTTP to another machine
  $("copy").onclick = () =>
    navigator.clipboard.writeText(`${VARIABLES[attempt.role]}=${quote(session[attempt.role] ?? "")}\n${curl(attempt)}\n`).then(
      () => tell("Copied, with the token."),
      () => tell("The browser did not allow copying. Select the text instead.", true),
    );
}
