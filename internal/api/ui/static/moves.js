// Changing an object's status, once, whoever else is at the desk.

import { insist, isUnsure, newKey, trouble } from "./api.js";
import { ask, tell } from "./dialogs.js";
import { button, enable, h } from "./dom.js";
import { capital, shortId, size, what } from "./format.js";

/** @typedef {import("./api.js").Item} Item */
/** @typedef {"orders" | "withdrawals"} Kind */
/** @typedef {{verb: string, from: string[], to: string}} Move */

const accept = { verb: "Accept", from: ["new"], to: "accepted" };
const reject = { verb: "Reject", from: ["new", "accepted"], to: "rejected" };

export const KINDS = {
  orders: {
    noun: "order",
    statuses: ["new", "accepted", "filled", "rejected", "cancelled", "duplicate"],
    moves: [accept, { verb: "Fill", from: ["accepted"], to: "filled" }, reject],
  },
  withdrawals: {
    noun: "withdrawal",
    statuses: ["new", "accepted", "completed", "rejected", "duplicate"],
    moves: [accept, { verb: "Complete", from: ["accepted"], to: "completed" }, reject],
  },
};

const OPEN_STATUSES = ["new", "accepted"];

/** Whether an object with this status is unfinished. @param {string} status */
export const isOpen = (status) => OPEN_STATUSES.includes(status);

/**
 * How far along a status is. The final ones are equal, since a restored office can
 * replace one with another on a box.
 * @param {string} status
 */
export const stage = (status) => (isOpen(status) ? OPEN_STATUSES.indexOf(status) : OPEN_STATUSES.length);

/** Whether a box has asked its office to cancel, and has no decision yet. @param {Item} item */
export const isCancelPending = (item) => Boolean(item.cancel_requested_at) && isOpen(item.status);

/** The keys of moves that went unanswered, for the next press. @type {Map<string, string>} */
const keys = new Map();

/** The buttons for one object. Each keeps its place, so none turns into another under the pointer. */
export class Moves {
  busy = false;

  /**
   * @param {Kind} kind
   * @param {Item} item
   * @param {(item: Item) => void} changed
   */
  constructor(kind, item, changed) {
    this.kind = kind;
    this.item = item;
    this.changed = changed;
    this.buttons = KINDS[kind].moves.map((move) => button(`quiet ${move.verb.toLowerCase()}`, () => this.press(move), move.verb));
    this.element = h("span", "moves", ...this.buttons);
    this.element.role = "group";
    this.element.ariaLabel = `${capital(KINDS[kind].noun)} ${shortId(item.id)}`;
    this.show(item);
  }

  /** @param {Item} item */
  show(item) {
    this.item = item;
    const possible = KINDS[this.kind].moves.map((move) => move.from.includes(item.status) && !item.decided_by_office);
    this.buttons.forEach((element, i) => {
      enable(element, possible[i] && !this.busy);
      element.tabIndex = possible[i] ? 0 : -1;
    });
    this.element.classList.toggle("over", !possible.includes(true));
  }

  /** @param {Move} move */
  async press(move) {
    const { item } = this; // as the operator saw it, whatever arrives while they type
    this.busy = true;
    this.show(item);
    await (move === reject ? this.reject(item) : this.send(item, move));
    this.busy = false;
    this.show(this.item);
  }

  /** Asks for the reason, and again with the same text if that may help. @param {Item} item */
  async reject(item) {
    const question = {
      title: `Reject ${KINDS[this.kind].noun} ${shortId(item.id)}?`,
      text: `${what(item)}, ${size(item)}, for ${item.client_id}. This cannot be undone.`,
      yes: "Reject", reason: "", error: "",
    };
    for (let reply; (reply = await ask(question)); ) {
      const answer = await this.send(item, reject, reply.reason);
      if (answer.status !== 400 && !isUnsure(answer)) return;
      Object.assign(question, { reason: reply.reason, error: trouble(answer) });
    }
  }

  /**
   * @param {Item} item
   * @param {Move} move
   */
  async send(item, move, reason = "") {
    const path = `admin/${this.kind}/${item.id}/status`;
    const body = JSON.stringify({ status: move.to, from: item.status, reason: reason || undefined });
    const key = keys.get(path + body) ?? newKey();
    keys.set(path + body, key);
    const answer = await insist("operator", path, { method: "PUT", key, body });
    if (!isUnsure(answer)) keys.delete(path + body);

    const name = `${capital(KINDS[this.kind].noun)} ${shortId(item.id)}`;
    const current = answer.json?.current_status;
    if (answer.ok) tell(`${name} is ${move.to}.`);
    else if (current) tell(`${name} is ${current} already: someone else was first. You changed nothing.`, true);
    else if (isUnsure(answer)) tell(`${trouble(answer)} ${name} may or may not be ${move.to}. It is safe to press again.`, true);
    else tell(trouble(answer), true);
    if (answer.ok || current) this.changed({ ...item, status: current ?? move.to });
    return answer;
  }
}
