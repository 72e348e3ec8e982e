// Saving an export. A link cannot carry a token, so the page fetches the file,
// and hands it to the browser only once it is whole.

import { call, trouble } from "./api.js";
import { tell } from "./dialogs.js";
import { $, fill, h } from "./dom.js";

const KEEP_MS = 60_000; // for the browser to take the file

/** @type {AbortController | undefined} */
let running;

/**
 * Saves what a path answers, or stops the download that is under way.
 * @param {string} path
 * @param {string} name
 */
export async function download(path, name) {
  if (running) return running.abort();
  const { signal } = (running = new AbortController());
  fill($("download"), "Stop download");
  const answer = await call("operator", path, { file: true, signal });
  running = undefined;
  fill($("download"), "Download CSV");
  if (signal.aborted) return tell("The download was stopped. Nothing was saved.");
  if (!answer.file) return tell(`${answer.status ? trouble(answer) : "The download broke off."} Nothing was saved.`, true);
  const link = h("a");
  link.href = URL.createObjectURL(answer.file);
  link.download = name;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), KEEP_MS);
  tell(`Downloaded ${name}.`);
}
