// The desk's period: whole days, in the viewer's time zone.

import { serverNow } from "./api.js";
import { $, field, fill } from "./dom.js";
import { localDay } from "./format.js";

const shortcuts = [...$("days").querySelectorAll("button")];

/**
 * The start of a day that is some days after another. Not all days have 24 hours.
 * @param {string} day
 * @param {number} days
 */
function start(day, days) {
  const date = new Date(`${day}T12:00`);
  date.setDate(date.getDate() + days);
  date.setHours(0, 0, 0, 0);
  return date;
}

/** The day that a shortcut stands for now, or "" for any. @param {HTMLButtonElement} shortcut */
const dayOf = (shortcut) => shortcut.value && localDay(start(localDay(new Date(serverNow())), Number(shortcut.value)));

/** The days that are chosen, and the bounds that the API takes for them. "" means none. */
export function period() {
  const [first, last] = [field("first-day").value, field("last-day").value];
  return { first, last, since: first && start(first, 0).toJSON(), until: last && start(last, 1).toJSON() };
}

/** Marks the shortcut that stands for the chosen days, which changes at midnight. */
export function markShortcut() {
  const { first, last } = period();
  for (const shortcut of shortcuts) shortcut.ariaPressed = String(first === last && first === dayOf(shortcut));
}

/** @param {() => void} changed */
export function onPeriod(changed) {
  $("first-day").onchange = $("last-day").onchange = changed;
  for (const shortcut of shortcuts) {
    shortcut.onclick = () => {
      field("first-day").value = field("last-day").value = dayOf(shortcut);
      changed();
    };
  }
}

fill($("zone"), `Days and times are in ${new Intl.DateTimeFormat().resolvedOptions().timeZone.replaceAll("_", " ")}.`);
