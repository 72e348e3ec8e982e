// The totals of the chosen period: a tile for each status, and a table of every sum.

import { call, isUnsure, serverNow, trouble } from "./api.js";
import { $, badge, button, dialog, enable, fill, h, onPress } from "./dom.js";
import { chooseStatus, filters, offerDuplicates, offeredStatuses, onFilter, queryOf } from "./filters.js";
import { capital, count, shortTime } from "./format.js";
import { isOpen, KINDS } from "./moves.js";

/**
 * @typedef {object} Total
 * @property {string} kind
 * @property {string} status
 * @property {string | null} side
 * @property {string} currency
 * @property {number} count
 * @property {string} amount
 * @property {number} by_quantity
 */

// Totals read every object in the period. However fast events come, the page rests
// between two readings, and for far longer than the last one took.
const MIN_REST_MS = 3000;
const REST_FACTOR = 10;
const TIMEOUT_SECONDS = 45; // on top of the usual
const TILE_LINES = 3; // a tile never grows, or the list below would move under the pointer

/** Those of the chosen period and client, once they have come. @type {Total[] | undefined} */
let totals;
/** The query that was last sent. @type {string | undefined} */
let asked;
/** @type {AbortController | undefined} */
let reading;
let stale = false;
let restUntil = 0;
/** By status; "" is the tile for all. @type {Map<string, HTMLButtonElement>} */
const tiles = new Map();

function totalsQuery() {
  const { client, since, until } = filters();
  return String(queryOf({ client, since, until }));
}

/** Notes that something has happened since the totals were read. */
export function markTotalsStale() {
  stale = true;
}

/** Reads the totals if they are stale, and the rest is over. */
export function refreshTotals() {
  if (stale && !reading && performance.now() >= restUntil) readTotals();
}

async function readTotals() {
  reading?.abort();
  reading = new AbortController();
  const { signal } = reading;
  asked = totalsQuery();
  stale = false;
  const started = performance.now();
  const asOf = shortTime(new Date(serverNow()).toJSON());
  const answer = await call("operator", `admin/totals?${asked}`, { signal, waitSeconds: TIMEOUT_SECONDS });
  if (signal.aborted) return;
  reading = undefined;
  const took = performance.now() - started;
  restUntil = performance.now() + Math.max(MIN_REST_MS, REST_FACTOR * took);

  if (answer.ok) {
    totals = answer.json.data;
    fill($("totals-note"), `Totals as of ${asOf}.`);
  } else {
    stale ||= isUnsure(answer);
    fill($("totals-note"), h("span", "bad", totals ? "The totals are out of date." : `No totals. ${trouble(answer)}`));
  }
  if (totals?.some(({ status }) => status === "duplicate")) offerDuplicates();
  draw();
}

/** The totals of the chosen kind. @param {string} status or "" for all */
function totalsOf(status) {
  const { noun } = KINDS[filters().kind];
  return (totals ?? []).filter((total) => total.kind === noun && (status === "" || total.status === status));
}

/** @param {Total[]} some */
const countOf = (some) => some.reduce((sum, total) => sum + total.count, 0);

/**
 * A sum with its digits in groups of three. The gaps are only style, so no locale
 * misreads them and a copy has none.
 * @param {Total} total
 */
function money({ amount, currency }) {
  const [whole, fraction] = amount.split(".");
  const groups = whole.split(/(?=(?:\d{3})+$)/).map((digits) => h("span", "digits", digits));
  return h("span", "money", ...groups, fraction && `.${fraction}`, ` ${currency}`);
}

/**
 * @param {string} name
 * @param {import("./dom.js").Child} value
 */
const line = (name, value) => h("span", "line", h("span", "soft", name), " ", h("span", "", value));

/** The sums of one status, in the commonest currency first. @param {Total[]} some */
function sumLines(some) {
  const inCurrencyOf = (/** @type {Total} */ one) => countOf(some.filter((total) => total.currency === one.currency));
  const withAmounts = some.filter((total) => total.count > total.by_quantity);
  withAmounts.sort((a, b) => inCurrencyOf(b) - inCurrencyOf(a) || a.currency.localeCompare(b.currency));
  const lines = withAmounts.map((total) => line(capital(total.side ?? "sum"), money(total)));
  const byQuantity = some.reduce((sum, total) => sum + total.by_quantity, 0);
  if (byQuantity > 0) lines.push(line("By quantity", count(byQuantity)));
  if (lines.length <= TILE_LINES) return lines;
  return [...lines.slice(0, TILE_LINES - 1), line(`and ${lines.length - TILE_LINES + 1} more`, "")];
}

/** The tile for all has no sum, since one with rejected objects in it would mean nothing. @param {Total[]} all */
function overviewLines(all) {
  const open = countOf(all.filter((total) => isOpen(total.status)));
  return [line("Still open", count(open)), line("Finished", count(countOf(all) - open))];
}

/** @param {string} status */
function drawTile(status) {
  const tile = tiles.get(status) ?? button("tile", () => chooseStatus(filters().status === status ? "" : status));
  tiles.set(status, tile);
  tile.value = status;
  tile.ariaPressed = String(filters().status === status);
  const some = totalsOf(status);
  const title = status ? badge(status) : h("b", "", `All ${filters().kind}`);
  const lines = status ? sumLines(some) : overviewLines(some);
  const number = h("b", some.length ? "count" : "count soft", totals ? count(countOf(some)) : "…");
  fill(tile, h("span", "title", title, " ", number), h("span", "lines", ...(totals ? lines : [])));
  return tile;
}

/** @param {Total} total */
function tableRow(total) {
  return h("tr", "",
    h("td", "", badge(total.status)),
    h("td", "", capital(total.side ?? "")),
    h("td", "number", count(total.count), total.by_quantity > 0 && h("span", "soft small block", `${count(total.by_quantity)} by quantity`)),
    h("td", "number", money(total)));
}

function drawTable() {
  const { kind, client, first, last } = filters();
  const days = first === last ? first || "any time" : `${first || "the start"} to ${last || "now"}`;
  fill($("sums-title"), [capital(kind), client, days].filter(Boolean).join(", "));
  fill($("sums-rows"), ...offeredStatuses().flatMap(totalsOf).map(tableRow));
  $("sums-note").hidden = !totalsOf("").some((total) => total.by_quantity > 0);
}

function draw() {
  const wanted = ["", ...offeredStatuses()].map(drawTile);
  const shown = [...$("totals").children];
  // Putting a tile back would take the focus from it.
  if (wanted.length !== shown.length || wanted.some((tile, i) => tile !== shown[i])) $("totals").replaceChildren(...wanted);
  enable($("all-sums"), totalsOf("").length > 0);
  drawTable();
}

onFilter(() => {
  if (totalsQuery() !== asked) {
    totals = undefined;
    fill($("totals-note"), "Adding up…");
    readTotals();
  }
  draw();
});
onPress($("all-sums"), () => dialog("sums").showModal());
draw();
