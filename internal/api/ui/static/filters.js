// What the operator has chosen to look at: a kind, a period, a client and a status.

import { $, field } from "./dom.js";
import { capital } from "./format.js";
import { KINDS } from "./moves.js";
import { onPeriod, period } from "./period.js";

/** @type {import("./moves.js").Kind} */
let kind = "orders";
/** Only boxes and offices have duplicates, so the status is offered once one is seen. */
let hasDuplicates = false;
/** @type {(() => void)[]} */
const listeners = [];

/** The choices. "" means any. */
export function filters() {
  return { kind, status: field("status").value, client: field("client").value.trim(), ...period() };
}

/** A query string, without the parameters that are empty. @param {Record<string, string>} parameters */
export function queryOf(parameters) {
  return new URLSearchParams(Object.entries(parameters).filter(([, value]) => value !== ""));
}

/** The query for the list that the filters select. @param {Record<string, string>} more */
export function listQuery(more) {
  const { status, client, since, until } = filters();
  return queryOf({ status, client, since, until, ...more });
}

/** @param {() => void} listener */
export function onFilter(listener) {
  listeners.push(listener);
}

function changed() {
  for (const listener of listeners) listener();
}

/** @param {string} status */
export function chooseStatus(status) {
  field("status").value = status;
  changed();
}

/** The statuses that can be chosen. */
export function offeredStatuses() {
  return KINDS[kind].statuses.filter((status) => status !== "duplicate" || hasDuplicates);
}

export function offerDuplicates() {
  if (hasDuplicates) return;
  hasDuplicates = true;
  offerStatuses();
}

function offerStatuses() {
  const chosen = field("status").value;
  const options = offeredStatuses().map((status) => new Option(capital(status), status, false, status === chosen));
  $("status").replaceChildren(new Option("Any", ""), ...options);
}

offerStatuses();
for (const tab of $("kinds").querySelectorAll("button")) {
  tab.onclick = () => {
    kind = tab.value === "orders" ? "orders" : "withdrawals";
    for (const each of $("kinds").children) each.setAttribute("aria-pressed", String(each === tab));
    offerStatuses();
    changed();
  };
}
$("status").onchange = changed;
$("client").onchange = changed;
onPeriod(changed);
