// The search field: a whole id, a client_order_id, or the short id of a row that
// the page has shown. It ignores the filters.

import { call, isPrintable, trouble } from "./api.js";
import { openDetail } from "./detail.js";
import { tell } from "./dialogs.js";
import { $, badge, button, dialog, field, fill, h, onSubmit } from "./dom.js";
import { shortId, shortTime, size, what } from "./format.js";

/** @typedef {import("./api.js").Item} Item */
/** @typedef {import("./moves.js").Kind} Kind */
/** @typedef {{kind: Kind, item: Item}} Match */

const MAX_REMEMBERED = 10_000;
const MAX_MATCHES = 50;
const MAX_REFERENCE_LENGTH = 128;
const WHOLE_ID = /^[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}$/;
const SHORT_ID = /^(?:…|\.\.\.)?([0-9a-f]{8})$/;

/** The ids that were shown, oldest first. The server cannot search by an id's end. @type {Map<string, Kind>} */
const shown = new Map();
let searches = 0;

/**
 * @param {Kind} kind
 * @param {string} id
 */
export function rememberShown(kind, id) {
  shown.delete(id);
  shown.set(id, kind);
  const [oldest] = shown.keys();
  if (shown.size > MAX_REMEMBERED) shown.delete(oldest);
}

/**
 * The requests for all that the text could mean. A client_order_id can look like an id.
 * @param {string} text
 * @returns {{kind: Kind, path: string}[]}
 */
function lookUps(text) {
  /** @type {{kind: Kind, path: string}[]} */
  const all = [];
  const lower = text.trim().toLowerCase();
  if (WHOLE_ID.test(lower)) {
    all.push({ kind: "orders", path: `admin/orders/${lower}` }, { kind: "withdrawals", path: `admin/withdrawals/${lower}` });
  }
  const end = SHORT_ID.exec(lower)?.[1];
  for (const [id, kind] of shown) {
    if (end && id.endsWith(end)) all.push({ kind, path: `admin/${kind}/${id}` });
  }
  // Spaces around pasted text are mostly a slip, but a client_order_id may have them.
  for (const reference of new Set([text.trim(), text])) {
    if (reference === "" || reference.length > MAX_REFERENCE_LENGTH || !isPrintable(reference)) continue;
    const query = new URLSearchParams({ client_order_id: reference, limit: String(MAX_MATCHES) });
    all.push({ kind: "orders", path: `admin/orders?${query}` });
  }
  return all;
}

/** @param {string} text */
async function search(text) {
  const mine = ++searches;
  const asked = lookUps(text);
  const answers = await Promise.all(asked.map(({ path }) => call("operator", path)));
  if (mine !== searches) return;
  const failed = answers.find((answer) => !answer.ok && answer.json?.code !== "not_found");
  if (failed) return tell(`The search failed. ${trouble(failed)}`, true);

  /** @type {Map<string, Match>} */
  const byId = new Map();
  answers.forEach((answer, i) => {
    if (!answer.ok) return;
    for (const item of answer.json.data ?? [answer.json]) byId.set(item.id, { kind: asked[i].kind, item });
  });
  const matches = [...byId.values()];
  if (matches.length === 0) return tell(nothingFound(text.trim()), true);
  tell("");
  if (matches.length === 1) return openDetail(matches[0].kind, matches[0].item.id);
  offer(text.trim(), matches, answers.some((answer) => answer.json?.next));
}

/** @param {string} text */
function nothingFound(text) {
  const hint = SHORT_ID.test(text.toLowerCase()) ? " A short id is found only if this page has shown its row." : "";
  return `Nothing has the id or client_order_id “${text}”.${hint}`;
}

/**
 * Lets the operator choose, as when several clients use one client_order_id.
 * @param {string} text
 * @param {Match[]} matches
 * @param {boolean} more whether the server has others
 */
function offer(text, matches, more) {
  fill($("matches-title"), `${more ? "The newest " : ""}${matches.length} matches for “${text}”`);
  $("matches-rows").replaceChildren(...matches.map(matchRow));
  dialog("matches").showModal();
}

/** @param {Match} match */
function matchRow({ kind, item }) {
  rememberShown(kind, item.id);
  const link = button("link mono", () => openDetail(kind, item.id), shortId(item.id));
  const about = h("span", "soft small block", `${what(item)}, ${size(item)}, ${shortTime(item.created_at)}`);
  return h("li", "", link, h("span", "grow", h("b", "", item.client_id), about), badge(item.status));
}

onSubmit($("find"), () => search(field("find-id").value));
