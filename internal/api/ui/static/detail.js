// One object in full, with its history.

import { call, isUnsure, trouble } from "./api.js";
import { $, badge, button, dialog, facts, fill, h } from "./dom.js";
import { capital, fullTime, shortId } from "./format.js";
import { indent } from "./json.js";
import { isCancelPending, isOpen, KINDS, Moves } from "./moves.js";

/** @typedef {import("./api.js").Item} Item */
/** @typedef {{type: string, created_at: string, data: Item}} Change */

/** @type {{kind: import("./moves.js").Kind, id: string, moves?: Moves} | undefined} */
let shown;
let reads = 0;

/**
 * @param {import("./moves.js").Kind} kind
 * @param {string} id
 */
export function openDetail(kind, id) {
  shown = { kind, id };
  fill($("detail-title"), `${capital(KINDS[kind].noun)} ${shortId(id)}`);
  fill($("detail-body"), h("p", "empty", "Reading…"));
  fill($("detail-actions"));
  fill($("detail-notice"));
  if (!dialog("detail").open) dialog("detail").showModal();
  readDetail();
}

export async function readDetail() {
  if (!shown || !dialog("detail").open) return;
  const read = ++reads;
  const path = `admin/${shown.kind}/${encodeURIComponent(shown.id)}`;
  const [object, events] = await Promise.all([call("operator", path), call("operator", `${path}/events`)]);
  if (read !== reads || (isUnsure(object) && shown.moves)) return;
  if (!object.ok) {
    fill($("detail-body"), h("p", "empty", trouble(object)));
    fill($("detail-actions"));
    return;
  }
  fill($("detail-body"), describe(shown.kind, object.json), h("h3", "", "History"), ...(events.ok ? historyOf(events.json.data) : [h("p", "error", trouble(events))]));
  if (!shown.moves) {
    shown.moves = new Moves(shown.kind, object.json, readDetail);
    $("detail-actions").replaceChildren(shown.moves.element);
  }
  shown.moves.show(object.json);
}

/**
 * @param {import("./moves.js").Kind} kind
 * @param {Item} item
 */
function describe(kind, item) {
  const { duplicate_of: original, cancel_requested_at: requested } = item;
  return facts([
    ["Id", h("span", "mono", item.id)],
    ["Status", h("span", "", badge(item.status), item.decided_by_office && isOpen(item.status) && h("span", "soft small", " The office decides."))],
    ["Duplicate of", original && button("link mono original", () => openDetail(kind, original), shortId(original))],
    ["Cancel", requested && h("span", "", isCancelPending(item) && badge("paused", "pending"), h("span", "soft small block", `Requested ${fullTime(requested)}`))],
    ["Reason", item.reason && h("span", "prose", item.reason)],
    ["Client", item.client_id],
    ["Taken by the box", item.taken_at && fullTime(item.taken_at)],
    ["Client's id", item.client_order_id && h("span", "mono", item.client_order_id)],
    ["Instrument", item.instrument],
    ["Side", item.side],
    ["Amount", item.amount],
    ["Quantity", item.quantity],
    ["Limit price", item.limit_price],
    ["Currency", item.currency],
    ["Metadata", item.metadata && h("pre", "", indent(item.metadata))],
  ]);
}

/** @param {Change[]} changes */
function historyOf(changes) {
  const steps = changes.map(({ type, created_at: time, data }) =>
    h("li", "", h("b", "", capital(type.split(".")[1].replaceAll("_", " "))), h("span", "soft small", fullTime(time)), data.reason && h("span", "prose", data.reason)));
  // An object can reach an office already finished, and then has no created event.
  const first = changes[0];
  const whole = first && (first.type.endsWith(".created") || first.created_at === first.data.created_at);
  return [!whole && h("p", "soft small", "Earlier events are no longer kept."), h("ol", "history", ...steps)];
}
