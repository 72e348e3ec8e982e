// The list of orders or withdrawals. It holds one page, however many there are.

import { call, isUnsure, trouble } from "./api.js";
import { openDetail } from "./detail.js";
import { $, badge, button, field, fill, h, onPress, onSubmit } from "./dom.js";
import { download } from "./download.js";
import { capital, fullTime, shortId, shortTime, size, what } from "./format.js";
import { KINDS, Moves } from "./moves.js";
import { markShortcut, onPeriod, period } from "./period.js";

/** @typedef {import("./api.js").Item} Item */

const PAGE_SIZE = 25;
const MAX_SUGGESTIONS = 100;

/** @type {import("./moves.js").Kind} */
let kind = "orders";
/** The cursors that led to this page. @type {string[]} */
let trail = [];
/** The page as last read, which is ahead of the screen while that is held. @type {{data: Item[], next: string | null}} */
let page = { data: [], next: null };
/** @type {Map<string, Row>} */
let rows = new Map();
/** The cursor that follows the rows on screen. @type {string | null} */
let older = null;
/** Counts changes of kind, filter and page, so that a late answer is dropped. */
let selection = 0;
let drawnSelection = -1;
let paused = false;
let pointing = false;
/** @type {Set<string>} */
const clientsSeen = new Set();

class Row {
  /** @param {Item} item */
  constructor(item) {
    const rowKind = kind;
    const link = button("link mono", () => openDetail(rowKind, item.id), shortId(item.id));
    const time = h("td", "when soft", shortTime(item.created_at));
    time.title = fullTime(item.created_at);
    const who = h("td", "who", item.client_id);
    who.title = item.client_id ?? "";
    this.status = h("td", "status", badge(item.status));
    this.moves = new Moves(kind, item, (moved) => this.show(moved));
    this.element = h("tr", "", h("td", "id", link), time, who, h("td", "what", what(item)),
      h("td", "number", size(item)), this.status, h("td", "actions", this.moves.element));
    this.element.dataset.id = item.id;
  }

  /** A status only goes forward, so one that is behind comes from a late answer. @param {Item} item */
  show(item) {
    const { statuses } = KINDS[this.moves.kind];
    if (statuses.indexOf(item.status) < statuses.indexOf(this.moves.item.status)) return;
    fill(this.status, badge(item.status));
    this.moves.show(item);
  }
}

/** The query for what the filters select. @param {Record<string, string>} more */
function query(more) {
  const { since, until } = period();
  const all = { status: field("status").value, client: field("client").value.trim(), since, until, ...more };
  return new URLSearchParams(Object.entries(all).filter(([, value]) => value !== ""));
}

/** Reads the page that is selected. It returns false if that should be tried again. */
export async function readDesk() {
  const asked = selection;
  markShortcut();
  const answer = await call("operator", `admin/${kind}?${query({ cursor: trail.at(-1) ?? "", limit: String(PAGE_SIZE) })}`);
  if (asked !== selection) return true;
  if (isUnsure(answer) && drawnSelection === selection) {
    fill($("flow"), badge("failed", "out of date"));
    return false;
  }
  page = answer.ok ? answer.json : { data: [], next: null };
  const none = query({}).size || trail.length ? `No ${kind} match.` : `No ${kind} yet. They appear here as they arrive.`;
  fill($("no-rows"), answer.ok ? none : trouble(answer));
  suggest(page.data);
  draw();
  return !isUnsure(answer);
}

// Rows do not move under a pointer or the keyboard, or a press could land on another order.
function draw() {
  const inUse = rows.size > 0 && (pointing || $("rows").querySelector(":focus-visible") !== null);
  const held = drawnSelection === selection && (paused || inUse);
  if (!held) {
    rows = new Map(page.data.map((item) => [item.id, rows.get(item.id) ?? new Row(item)]));
    const wanted = [...rows.values()].map((row) => row.element);
    for (const old of [...$("rows").children]) if (!wanted.some((element) => element === old)) old.remove();
    wanted.forEach((element, i) => element.isConnected || $("rows").insertBefore(element, $("rows").children[i] ?? null));
    [drawnSelection, older] = [selection, page.next];
  }
  for (const item of page.data) rows.get(item.id)?.show(item);

  const unseen = page.data.filter((item) => !rows.has(item.id)).length;
  const more = unseen ? `, ${unseen}${unseen === PAGE_SIZE ? "+" : ""} more` : "";
  const behind = unseen > 0 || rows.size !== page.data.length;
  fill($("flow"), paused || behind ? badge("paused", `${paused ? "paused" : "held while you are in the list"}${more}`) : badge("live"));
  $("objects").hidden = rows.size === 0;
  $("no-rows").hidden = rows.size > 0;
  $("pager").hidden = trail.length === 0 && !older;
  fill($("place"), `Page ${trail.length + 1}, newest first`);
  field("newer").disabled = trail.length === 0;
  field("older").disabled = !older;
}

/** The API has no list of clients, so those seen are suggested. @param {Item[]} items */
function suggest(items) {
  for (const { client_id: name } of items) {
    if (!name || clientsSeen.has(name) || clientsSeen.size >= MAX_SUGGESTIONS) continue;
    clientsSeen.add(name);
    $("clients").append(new Option(name));
  }
}

/** @param {string[]} cursors */
function select(cursors) {
  trail = cursors;
  selection++;
  readDesk();
}

function offerStatuses() {
  const { value } = field("status");
  $("status").replaceChildren(new Option("Any", ""), ...KINDS[kind].statuses.map((s) => new Option(capital(s), s, false, s === value)));
}

function redraw() {
  if (drawnSelection === selection && $("away").hidden) draw();
}

offerStatuses();
for (const tab of $("kinds").querySelectorAll("button")) {
  tab.onclick = () => {
    kind = tab.value === "orders" ? "orders" : "withdrawals";
    for (const each of $("kinds").children) each.setAttribute("aria-pressed", String(each === tab));
    offerStatuses();
    select([]);
  };
}
$("status").onchange = $("client").onchange = () => select([]);
onPeriod(() => select([]));
onPress($("download"), () => {
  const { first, last } = period();
  const days = first === last ? [first] : [first && `from-${first}`, last && `to-${last}`];
  const name = [kind, field("client").value.trim(), field("status").value, ...days].filter(Boolean).join("-");
  download(`admin/${kind}?${query({ format: "csv" })}`, `${name}.csv`);
});
$("newer").onclick = () => select(trail.slice(0, -1));
$("older").onclick = () => drawnSelection === selection && older && select([...trail, older]);
$("pause").onclick = () => {
  paused = !paused;
  fill($("pause"), paused ? "Resume" : "Pause");
  redraw();
};
$("rows").onpointerenter = $("rows").onpointerleave = (event) => {
  pointing = event.type === "pointerenter";
  redraw();
};
$("rows").addEventListener("focusout", () => setTimeout(redraw));
onSubmit($("find"), () => openDetail(kind, field("find-id").value.trim()));
