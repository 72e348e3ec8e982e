// The switches for the market, accounts and instruments. The API has no list of
// them, so all but the market are looked up by name.

import { call, insist, isUnsure, trouble } from "./api.js";
import { ask, tell } from "./dialogs.js";
import { $, badge, button, enable, fill, h, onSubmit } from "./dom.js";
import { session } from "./session.js";

const MAX_SWITCHES = 9; // each is read again every few seconds

class Switch {
  open = false;
  presses = 0;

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

  /** @param {import("./api.js").Answer} answer */
  show(answer) {
    enable(this.button, answer.ok);
    if (!answer.ok) return fill(this.state, badge("lost", "unknown"));
    this.open = answer.json[this.member];
    const verb = this.open ? "Close" : "Open";
    fill(this.state, badge(this.open ? "open" : "closed"));
    fill(this.button, verb);
    this.button.ariaLabel = `${verb}: ${this.name}`;
  }

  async read() {
    const { presses } = this;
    const answer = await call("operator", this.path);
    if (presses === this.presses) this.show(answer);
    return answer;
  }

  async press() {
    const open = !this.open;
    const question = { title: `Close “${this.name}”?`, text: `This server is not a demo. It will refuse ${this.stops} until someone opens this again.`, yes: "Close" };
    if (!open && !session.demo && !(await ask(question))) return;
    const answer = await insist("operator", this.path, { method: "PUT", body: JSON.stringify({ [this.member]: open }) });
    this.presses++;
    this.show(answer);
    const result = `${open ? "open" : "closed"}.`;
    if (answer.ok) tell(`${this.name} is ${result}`);
    else tell(trouble(answer) + (isUnsure(answer) ? ` ${this.name} may or may not be ${result}` : ""), true);
  }
}

const market = new Switch("Market", "admin/market", "open", "every client's new orders");
/** Those looked up, the latest first. @type {Switch[]} */
let others = [];
$("market").append(market.element);

export async function readSwitches() {
  for (const each of [market, ...others]) await each.read();
}

/**
 * @param {string} form
 * @param {(name: string) => Switch} make
 */
function offerLookup(form, make) {
  const [input] = $(form).getElementsByTagName("input");
  onSubmit($(form), async () => {
    const found = make(input.value.trim());
    const answer = await found.read();
    fill($("lookup-error"), !answer.ok && trouble(answer));
    if (!answer.ok) return;
    input.value = "";
    others = [found, ...others.filter(({ path }) => path !== found.path)].slice(0, MAX_SWITCHES - 1);
    $("looked-up").replaceChildren(...others.map(({ element }) => element));
  });
}

offerLookup("lookup-account", (name) =>
  new Switch(`Account ${name}`, `admin/accounts/${encodeURIComponent(name)}`, "open", "this client's new orders and withdrawals"));
offerLookup("lookup-instrument", (name) =>
  new Switch(`Instrument ${name.toUpperCase()}`, `admin/instruments/${encodeURIComponent(name.toUpperCase())}`, "tradable", "new orders for this instrument"));
