import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { fingerprint } from "./server.js";

interface Case {
  name: string;
  body?: string;
  body_base64?: string;
  canonical?: string;
  hash?: string;
  refused?: string;
}

await test("the fingerprint agrees with every case", () => {
  const cases = JSON.parse(readFileSync("../fingerprint-cases.json", "utf8")) as Case[];
  assert.ok(cases.length > 0);
  for (const c of cases) {
    const body = c.body === undefined ? Buffer.from(c.body_base64 ?? "", "base64") : Buffer.from(c.body);
    if (c.refused) assert.throws(() => fingerprint(body), /bad JSON/, c.name);
    else assert.deepEqual(fingerprint(body), { payload: c.canonical, hash: c.hash }, c.name);
  }
});

await test("huge numbers keep every digit", () => {
  const [nines, zeros] = ["9".repeat(30_000), "0".repeat(30_000)];
  assert.equal(
    fingerprint(Buffer.from(`{"a":[${nines},10e${nines},0.1e-${nines}]}`)).payload,
    `{"a":[9.${nines.slice(1)}e+29999,1e+1${zeros},1e-1${zeros}]}`);
});

await test("names that every JavaScript object has are ordinary names", () => {
  const body = '{"__proto__":{"a":1},"constructor":2}';
  assert.equal(fingerprint(Buffer.from(body)).payload, body);
});
