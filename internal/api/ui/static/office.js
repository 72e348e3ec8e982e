// A box's link to its office.

import { call, serverNow } from "./api.js";
import { $, badge, facts, fill, h } from "./dom.js";
import { count, duration, plural } from "./format.js";

/**
 * @typedef {object} Link
 * @property {string} url
 * @property {string} name this box's
 * @property {number} waiting
 * @property {string | null} synced_at
 * @property {string | null} last_error
 */

// A server that has not joined answers 404, which it logs, so it is seldom asked.
const NOT_JOINED_REST_MS = 60_000;

let restUntil = 0;

export async function readOffice() {
  if (performance.now() < restUntil) return;
  const answer = await call("operator", "admin/office");
  if (answer.status === 404) {
    restUntil = performance.now() + NOT_JOINED_REST_MS;
    $("office").hidden = true;
    return;
  }
  if (!answer.ok) return fill($("office-state"), badge("lost", "unknown"));
  $("office").hidden = false;
  fill($("office-state"), state(answer.json));
  fill($("office-body"), describe(answer.json), h("p", "soft small", "The office decides on all that this box has taken since it joined."));
}

/** @param {Link} link */
function state({ waiting, synced_at: synced, last_error: error }) {
  if (error) return badge("failed", waiting ? `failing, ${count(waiting)} waiting` : "failing");
  if (waiting) return badge("pending", `${count(waiting)} waiting`);
  return synced ? badge("open", "up to date") : badge("pending", "connecting");
}

/** @param {Link} link */
function describe({ url, name, waiting, synced_at: synced, last_error: error }) {
  return facts([
    ["This box", name],
    ["Office", h("span", "mono", url)],
    ["Waiting", plural(waiting, "change")],
    ["Caught up", synced ? `${duration(serverNow() - Date.parse(synced))} ago` : "not yet"],
    ["Last error", error && h("span", "prose small", error)],
  ]);
}
