// The switches for the market, accounts and instruments: those that are closed,
// and the last few that were looked up or pressed.

import { call, insist, isUnsure, trouble } from "./api.js";
import { ask, tell } from "./dialogs.js";
import { $, badge, button, enable, fill, h, onSubmit } from "./dom.js";
import { session } from "./session.js";

const MAX_KEPT = 8;
const MAX_CLOSED = 100;

class Switch {
  open = false;

  /**
   * @param {string} name
   * @param {string} path
   * @param {"open" | "tradable"} member
   * @param {string} stops what closing it refuses
   */
  constructor(name, path, member, stops) {
    this.name = name;
    this.path = path;
    this.member = member;
    this.stops = stops;
    this.state = h("span", "");
    this.button = button("", () => this.press(), "Close");
    enable(this.button, false);
    this.element = h("li", "", h("span", "grow", name), this.state, this.button);
    this.element.dataset.path = path;
  }

  /** @param {boolean | undefined} open */
  show(open) {
    enable(this.button, open !== undefined);
    if (open === undefined) return fill(this.state, badge("lost", "unknown"));
    this.open = open;
    const verb = this.open ? "Close" : "Open";
    fill(this.state, badge(this.open ? "open" : "closed"));
    fill(this.button, verb);
    this.button.ariaLabel = `${verb}: ${this.name}`;
  }

  async press() {
    const open = !this.open;
    const question = { title: `Close “${this.name}”?`, text: `This server is not a demo. It will refuse ${this.stops} until someone opens this again.`, yes: "Close" };
    if (!open && !session.demo && !(await ask(question))) return;
    const answer = await insist("operator", this.path, { method: "PUT", body: JSON.stringify({ [this.member]: open }) });
    keep(this, answer);
    const result = `${open ? "open" : "closed"}.`;
    if (answer.ok) tell(`${this.name} is ${result}`);
    else tell(trouble(answer) + (isUnsure(answer) ? ` ${this.name} may or may not be ${result}` : ""), true);
  }
}

const market = new Switch("Market", "admin/market", "open", "every client's new orders");
$("market").append(market.element);

/** Those on show beside the market, by path. @type {Map<string, Switch>} */
const shown = new Map();
/** Those that stay on show while they are open, the latest first. @type {Switch[]} */
let kept = [];
/** Counts presses and look-ups, so that a list from before one is dropped. */
let changes = 0;

/**
 * @param {string} kind
 * @param {string} name
 */
function switchFor(kind, name) {
  if (kind === "market") return market;
  const path = `admin/${kind}s/${encodeURIComponent(name)}`;
  return shown.get(path) ?? (kind === "account"
    ? new Switch(`Account ${name}`, path, "open", "this client's new orders and withdrawals")
    : new Switch(`Instrument ${name}`, path, "tradable", "new orders for this instrument"));
}

/**
 * @param {Switch} one
 * @param {import("./api.js").Answer} answer from its own path
 */
function keep(one, answer) {
  changes++;
  one.show(answer.json?.[one.member]);
  if (one === market) return;
  kept = [one, ...kept.filter(({ path }) => path !== one.path)].slice(0, MAX_KEPT);
  arrange([...shown.values(), one]);
}

/** Shows just these, by name. Those that stay are not moved, and so keep the focus. @param {Switch[]} switches */
function arrange(switches) {
  const gone = [...shown.values()];
  shown.clear();
  for (const each of switches) if (each !== market) shown.set(each.path, each);
  for (const each of gone) if (shown.get(each.path) !== each) each.element.remove();
  const wanted = [...shown.values()].sort((a, b) => a.name.localeCompare(b.name));
  wanted.forEach(({ element }, i) => element.isConnected || $("gates").insertBefore(element, $("gates").children[i] ?? null));
}

export async function readSwitches() {
  const before = changes;
  const list = await call("operator", `admin/closures?limit=${MAX_CLOSED}`);
  if (before !== changes) return;
  if (!list.ok) {
    for (const each of [market, ...shown.values()]) each.show(undefined);
    return fill($("gates-note"));
  }
  /** @type {{data: {kind: string, name: string}[], next: string | null}} */
  const { data, next } = list.json;
  const closed = data.map(({ kind, name }) => switchFor(kind, name));
  for (const each of closed) each.show(false);
  arrange([...closed, ...kept]);
  fill($("gates-note"), next && `More than ${MAX_CLOSED} are closed. Look up the others by name.`);
  for (const each of [market, ...kept].filter((one) => !closed.includes(one))) {
    const open = !next || (await call("operator", each.path)).json?.[each.member];
    if (before === changes) each.show(open);
  }
}

/**
 * @param {string} kind
 * @param {(typed: string) => string} spell
 */
function offerLookup(kind, spell) {
  const form = $(`lookup-${kind}`);
  const [input] = form.getElementsByTagName("input");
  onSubmit(form, async () => {
    const name = spell(input.value.trim());
    const answer = await call("operator", switchFor(kind, name).path);
    fill($("lookup-error"), !answer.ok && trouble(answer));
    if (!answer.ok) return;
    input.value = "";
    const found = switchFor(kind, name); // the list may have brought it meanwhile
    keep(found, answer);
    found.element.scrollIntoView({ block: "nearest" });
  });
}

offerLookup("account", (name) => name);
offerLookup("instrument", (isin) => isin.toUpperCase());
