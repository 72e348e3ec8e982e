// A run's requests on one axis of time, as the browser measured them.

import { badge, button, h } from "./dom.js";

/** @typedef {import("./run.js").Attempt} Attempt */

/** @param {number} ms */
const time = (ms) => (ms < 1000 ? `${Number(ms.toFixed(1))} ms` : `${Number((ms / 1000).toFixed(1))} s`);

/** A round step that divides span into four at most. @param {number} span */
function stepFor(span) {
  const power = 10 ** Math.floor(Math.log10(span / 4));
  return power * ([1, 2, 5].find((n) => n * power * 4 >= span) ?? 10);
}

/**
 * @param {HTMLElement} parent
 * @param {Attempt[]} attempts
 * @param {Attempt} chosen
 * @param {(attempt: Attempt) => void} choose
 */
export function drawTimeline(parent, attempts, chosen, choose) {
  const now = performance.now();
  const origin = attempts[0].start;
  const span = Math.max(1, ...attempts.map((a) => (a.end ?? now) - origin));
  const winner = attempts.find((a) => a.racing && a.outcome === "created");

  /** @type {(className: string, from: number, to: number, text?: string) => HTMLElement} */
  const mark = (className, from, to, text) => {
    const element = h("span", className, text);
    element.style.left = `${((from - origin) / span) * 100}%`;
    if (to > from) element.style.width = `${((to - from) / span) * 100}%`;
    return element;
  };

  const lanes = attempts.map((a) => {
    const left = a.left ?? a.start;
    const end = a.end ?? now;
    const track = h("span", "track", mark("queued", a.start, left), mark(`bar is-${a.outcome}`, left, end));
    if (winner?.end) track.append(mark("finish", winner.end, winner.end));
    const word = a.outcome === "lost" ? "no answer" : `${a.answer?.status ?? ""} ${a.outcome}`;
    const lane = button("lane", () => choose(a), h("span", "name", a.label), track, h("span", "took soft", time(end - left)), badge(a.outcome, word));
    lane.setAttribute("aria-pressed", String(a === chosen));
    return lane;
  });

  const step = stepFor(span);
  const ticks = Array.from({ length: Math.floor(span / step) + 1 }, (_, i) => mark("tick", origin + i * step, 0, i ? time(i * step) : "0"));
  const axis = h("div", "lane axis", h("span", "name"), h("span", "track", ...ticks));
  axis.ariaHidden = "true";

  const focused = [...parent.children].findIndex((lane) => lane === document.activeElement);
  parent.replaceChildren(...lanes, axis, h("p", "soft small legend", legend(attempts, winner)));
  lanes[focused]?.focus();
}

/**
 * Says how much of a race was one: a browser sends only some at a time.
 * @param {Attempt[]} attempts
 * @param {Attempt} [winner]
 */
function legend(attempts, winner) {
  const key = "A dotted line is time spent in the browser, and a bar is the wait for the server.";
  if (!winner?.left || attempts.some((a) => !a.left)) return key;
  const rivals = attempts.filter((a) => a !== winner && Number(a.left) < Number(winner.end)).length;
  const late = attempts.length - 1 - rivals;
  const queue = late ? `, and ${late} after: a browser sends them in turn, on six connections at most` : "";
  return `${key} Of the rivals, ${rivals} had left before the winner was answered, at the upright line${queue}.`;
}
