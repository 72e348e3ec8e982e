// Asking the user, and telling them what came of it.

import { $, dialog, field, fill } from "./dom.js";

const NOTICE_MS = 6000;
let noticeTimer = 0;

/**
 * Asks before something that is hard to undo.
 * @param {{title: string, text: string, yes: string, reason?: string, error?: string}} question
 *   With `reason`, it has a box for one, which starts with that text.
 * @returns {Promise<{reason: string} | null>} null for no
 */
export function ask({ title, text, yes, reason, error }) {
  fill($("ask-title"), title);
  fill($("ask-text"), text);
  fill($("ask-yes"), yes);
  fill($("ask-error"), error);
  $("ask-reason").hidden = reason === undefined;
  field("reason").value = reason ?? "";
  const box = dialog("ask");
  box.returnValue = "no";
  box.showModal();
  return new Promise((resolve) => {
    box.onclose = () => resolve(box.returnValue === "yes" ? { reason: field("reason").value } : null);
  });
}

/**
 * Says what came of an action. Bad news stays until the next, or a click.
 * @param {string} text
 */
export function tell(text, bad = false) {
  const place = $(dialog("detail").open ? "detail-notice" : "notice");
  clearTimeout(noticeTimer);
  fill($("notice"));
  fill(place, text);
  place.classList.toggle("bad", bad);
  place.onclick = () => fill(place);
  if (!bad) noticeTimer = setTimeout(() => fill(place), NOTICE_MS);
}
