// How far each destination has got with the events pushed to it.

import { call, serverNow, trouble } from "./api.js";
import { $, badge, facts, fill, h } from "./dom.js";
import { count, duration, plural } from "./format.js";

/**
 * @typedef {object} Destination
 * @property {string} name
 * @property {string} url
 * @property {number} waiting
 * @property {string | null} oldest_waiting_at
 * @property {{id: string, error: string}[]} held
 * @property {string | null} last_error
 * @property {boolean} paused
 * @property {string | null} warning
 */

const HELD_SHOWN = 3; // of up to a thousand

export async function readDestinations() {
  const answer = await call("operator", "admin/destinations");
  if (!answer.ok) return fill($("destinations"), h("p", "empty", trouble(answer)));
  const none = h("p", "empty", "None. To push events to a URL, run ", h("code", "", "orderd destination add NAME URL"));
  fill($("destinations"), ...answer.json.data.map(describe), answer.json.data.length === 0 && none);
}

/** @param {Destination} destination */
function describe({ name, url, waiting, oldest_waiting_at: oldest, held, last_error: error, paused, warning }) {
  const progress = held.length ? badge("holding") : !waiting ? badge("open", "up to date") : error ? badge("failed", "failing") : badge("pending", "sending");
  const rest = held.length - HELD_SHOWN;
  return h("div", "pad destination",
    h("div", "inline", h("b", "grow", name), paused ? badge("paused") : progress),
    h("p", "soft small mono", url),
    warning && h("p", "warning prose small", warning),
    paused && h("p", "soft small", "Events wait until you run ", h("code", "", `orderd destination resume ${name}`)),
    facts([
      ["Waiting", plural(waiting, "event")],
      ["Oldest", oldest && duration(serverNow() - Date.parse(oldest))],
      ["Last error", error && h("span", "prose small", error)],
      ["Held", held.length > 0 && plural(held.length, "event")],
    ]),
    ...held.slice(0, HELD_SHOWN).map((event) => h("p", "held-event small", h("span", "mono block", event.id), h("span", "prose soft", event.error))),
    rest > 0 && h("p", "soft small", `${count(rest)} more are in `, h("code", "", "orderd destination list")),
  );
}
