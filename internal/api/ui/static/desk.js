// The list of orders or withdrawals. It holds one page, however many there are.

import { call, isUnsure, trouble } from "./api.js";
import { openDetail } from "./detail.js";
import { $, badge, button, field, fill, h } from "./dom.js";
import { filters, listQuery, onFilter } from "./filters.js";
import { fullTime, shortId, shortTime, size, what } from "./format.js";
import { isCancelPending, Moves, stage } from "./moves.js";
import { markShortcut } from "./period.js";
import { rememberShown } from "./search.js";

/** @typedef {import("./api.js").Item} Item */

const PAGE_SIZE = 25;
const MAX_SUGGESTIONS = 100;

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
    const { kind } = filters();
    rememberShown(kind, item.id);
    const link = button("link mono", () => openDetail(kind, item.id), shortId(item.id));
    const time = h("td", "when soft", shortTime(item.created_at));
    time.title = fullTime(item.created_at);
    const who = h("td", "who", item.client_id);
    who.title = item.client_id ?? "";
    this.status = h("td", "status");
    this.moves = new Moves(kind, item, (moved) => this.show(moved));
    this.element = h("tr", "", h("td", "id", link), time, who, h("td", "what", what(item)),
      h("td", "number", size(item)), this.status, h("td", "actions", this.moves.element));
    this.element.dataset.id = item.id;
    this.show(item);
  }

  /** A status only goes forward, so one that is behind comes from a late answer. @param {Item} item */
  show(item) {
    if (stage(item.status) < stage(this.moves.item.status)) return;
    fill(this.status, badge(item.status), this.note(item));
    this.moves.show(item);
  }

  /** What the status alone does not say. @param {Item} item */
  note(item) {
    const { kind } = this.moves;
    const original = item.duplicate_of;
    if (!original) return isCancelPending(item) && h("span", "note pending", "cancel requested");
    rememberShown(kind, original);
    return h("span", "note", "of ", button("link mono original", () => openDetail(kind, original), shortId(original)));
  }
}

/** Reads the page that is selected. It returns false if that should be tried again. */
export async function readDesk() {
  const asked = selection;
  const { kind } = filters();
  markShortcut();
  const answer = await call("operator", `admin/${kind}?${listQuery({ cursor: trail.at(-1) ?? "", limit: String(PAGE_SIZE) })}`);
  if (asked !== selection) return true;
  if (isUnsure(answer) && drawnSelection === selection) {
    fill($("flow"), badge("failed", "out of date"));
    return false;
  }
  page = answer.ok ? answer.json : { data: [], next: null };
  const none = listQuery({}).size || trail.length ? `No ${kind} match.` : `No ${kind} yet. They appear here as they arrive.`;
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
  fill($("place"), `Page ${trail.length + 1}`);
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

function redraw() {
  if (drawnSelection === selection && $("away").hidden) draw();
}

onFilter(() => select([]));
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
