// One press of a button in Try it: the requests that it sends, and their count.

import { call, isUnsure, trouble } from "./api.js";
import { session } from "./session.js";

/** @typedef {import("./api.js").Answer} Answer */
/** @typedef {import("./session.js").Role} Role */
/** @typedef {"pending" | "created" | "replayed" | "mismatch" | "refused" | "failed" | "lost" | "done"} Outcome */

/**
 * @typedef {object} Attempt
 * @property {string} label
 * @property {Role} role
 * @property {string} method
 * @property {string} path
 * @property {string} [key]
 * @property {string} body
 * @property {boolean} [hangUp]
 * @property {boolean} [racing]
 * @property {string} tag names it in the browser's timings
 * @property {number} start when the page made it
 * @property {number} [left] when it left the browser, if the browser says
 * @property {number} [end]
 * @property {Outcome} outcome
 * @property {Answer} [answer]
 */

/**
 * @typedef {object} KeyRow
 * @property {string} key
 * @property {string} method
 * @property {string} path
 * @property {string} request_hash
 * @property {number} status
 * @property {{id: string}} response
 * @property {string} created_at
 * @property {string} expires_at
 */

/** Ends a run early. Its message is for the user. */
export class Stop extends Error {}

/** @returns {Role[]} */
export const clients = () => (session.other ? ["client", "other"] : ["client"]);

/**
 * The figure in the header. Orders are counted by their ids, and not by first
 * answers: one may be lost, and a browser may resend a request without a word.
 */
export class Tally {
  sent = 0;
  /** @type {Set<string>} */
  made = new Set();
  /**
   * Keys with a request that went unanswered, and the id that each held before.
   * @type {Map<string, string | undefined>}
   */
  unsure = new Map();

  /**
   * Reads a key's row, which also settles what an unanswered request did.
   * @param {Role} role
   * @param {string} key
   * @returns {Promise<KeyRow | undefined>}
   */
  async look(role, key) {
    const answer = await call(role, `replays?${new URLSearchParams({ key })}`);
    if (answer.status === 404 || answer.status === 400) return undefined;
    if (!answer.ok) throw new Stop(trouble(answer));
    const slot = `${role} ${key}`;
    const { id } = answer.json.response;
    if (this.unsure.has(slot) && this.unsure.get(slot) !== id) {
      this.made.add(id);
      this.unsure.delete(slot);
    }
    return answer.json;
  }
}

export class Run {
  /** @type {Attempt[]} */
  attempts = [];
  /** The id that each client's key held at the start. @type {Map<Role, string | undefined>} */
  before = new Map();
  /** What it is waiting for, if that is long. */
  waiting = "";
  stopper = new AbortController();

  /**
   * @param {Tally} tally
   * @param {string} key
   * @param {string} body
   * @param {() => void} changed
   * @param {() => Promise<void>} showDatabase
   */
  constructor(tally, key, body, changed, showDatabase) {
    this.tally = tally;
    this.key = key;
    this.body = body;
    this.changed = changed;
    this.showDatabase = showDatabase;
  }

  /** Notes what the key holds before anything is sent. */
  async look() {
    for (const role of clients()) {
      this.before.set(role, (await this.tally.look(role, this.key))?.response.id);
    }
  }

  /**
   * Sends the order with the key, or whatever differs from that.
   * @param {string} label
   * @param {Partial<Attempt>} [differences]
   */
  async send(label, differences) {
    const start = performance.now();
    /** @type {Attempt} */
    const attempt = {
      label, role: "client", method: "POST", path: "orders", key: this.key, body: this.body,
      tag: `#${this.tally.sent}-${this.attempts.length}`, start, outcome: "pending", ...differences,
    };
    this.attempts.push(attempt);
    if (attempt.key !== undefined) this.tally.sent++;
    this.changed();
    // The tag is a fragment, so it is not sent.
    const answer = await call(attempt.role, attempt.path + attempt.tag, attempt);
    attempt.end ??= performance.now();
    attempt.answer = answer;
    attempt.outcome = outcomeOf(attempt, answer);
    if (attempt.path === "orders") this.count(attempt.role, answer);
    this.changed();
    return attempt;
  }

  /**
   * @param {Role} role
   * @param {Answer} answer
   */
  count(role, answer) {
    const before = this.before.get(role);
    if (answer.ok && answer.json.id !== before) this.tally.made.add(answer.json.id);
    if (isUnsure(answer)) this.tally.unsure.set(`${role} ${this.key}`, before);
  }

  /**
   * Takes the browser's own times for a request, which leave out its queue.
   * @param {PerformanceResourceTiming} timing
   */
  time(timing) {
    const attempt = this.attempts.find(({ tag }) => timing.name.endsWith(tag));
    if (!attempt || !timing.requestStart) return;
    attempt.left = timing.requestStart;
    if (!attempt.hangUp) attempt.end = timing.responseEnd;
    this.changed();
  }
}

/**
 * @param {Attempt} attempt
 * @param {Answer} answer
 * @returns {Outcome}
 */
function outcomeOf(attempt, answer) {
  if (answer.status === 0) return "lost";
  if (answer.status >= 500) return "failed";
  if (!answer.ok) return answer.json?.code?.endsWith("_mismatch") ? "mismatch" : "refused";
  if (attempt.key === undefined) return "done";
  return answer.headers.get("Idempotent-Replayed") === "true" ? "replayed" : "created";
}
