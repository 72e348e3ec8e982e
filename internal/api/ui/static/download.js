// Saving what the filters select. A link cannot carry a token, so the page fetches
// the file, and hands it to the browser only once it is whole.

import { call, trouble } from "./api.js";
import { tell } from "./dialogs.js";
import { $, enable, fill, h, onPress } from "./dom.js";
import { filters, listQuery } from "./filters.js";

const KEEP_MS = 60_000; // for the browser to take the file

/** @type {AbortController | undefined} */
let running;

/** A name that says what is in the file, such as orders-alice-2026-04-23. */
function fileName() {
  const { kind, client, status, first, last } = filters();
  const days = first === last ? [first] : [first && `from-${first}`, last && `to-${last}`];
  return [kind, client, status, ...days].filter(Boolean).join("-");
}

/**
 * Saves the list, or stops the download that is under way.
 * @param {"xlsx" | "csv"} format
 * @param {HTMLElement} pressed the format's button
 * @param {HTMLElement} other the other format's
 */
async function download(format, pressed, other) {
  if (running) return running.abort();
  running = new AbortController();
  const { signal } = running;
  const name = `${fileName()}.${format}`;
  const label = pressed.textContent;
  fill(pressed, "Stop");
  enable(other, false);
  const answer = await call("operator", `admin/${filters().kind}?${listQuery({ format })}`, { file: true, signal });
  running = undefined;
  fill(pressed, label);
  enable(other, true);

  if (signal.aborted) return tell("The download was stopped. Nothing was saved.");
  if (!answer.file) return tell(`${answer.status ? trouble(answer) : "The download broke off."} Nothing was saved.`, true);
  const link = h("a");
  link.href = URL.createObjectURL(answer.file);
  link.download = name;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), KEEP_MS);
  tell(`Downloaded ${name}.`);
}

onPress($("download"), () => download("xlsx", $("download"), $("download-csv")));
onPress($("download-csv"), () => download("csv", $("download-csv"), $("download")));
