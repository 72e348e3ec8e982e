// The buttons of Try it. Each sends real requests, and says that its rule
// applied only if the answers show it.

import { call, insist, pause, serverNow, trouble } from "./api.js";
import { ask } from "./dialogs.js";
import { duration } from "./format.js";
import { members, object } from "./json.js";
import { Stop } from "./run.js";
import { session } from "./session.js";

/** @typedef {import("./run.js").Run} Run */
/** @typedef {import("./run.js").Attempt} Attempt */
/** @typedef {{rule?: number, title: string, text: string}} Verdict */

/**
 * @typedef {object} Situation
 * @property {string} id
 * @property {string} name
 * @property {number} [rule]
 * @property {boolean} [unusedKey] it takes a new key if the present one is used
 * @property {(windowMs: number) => unknown} [offered] whether this tab can do it
 * @property {() => Promise<unknown>} [agreed] asks first
 * @property {(run: Run) => Promise<Verdict | false>} play false if the answers were others than it expects
 */

export const RACERS = 12;
const CONNECTIONS = 6; // what a browser opens to one server
const LONGEST_WAIT_MS = 120_000;

/** @type {Situation[]} */
export const SITUATIONS = [
  { id: "send", name: "Send the order", play: (run) => run.send("The order").then(() => false) },
  { id: "lose", name: "Lose the response, and retry", rule: 1, unusedKey: true, play: lose },
  { id: "race", name: `Race ${RACERS} at once`, rule: 5, unusedKey: true, play: race },
  { id: "reorder", name: "Reorder the members", rule: 1, play: reorder },
  { id: "amount", name: "Change the amount", rule: 2, play: changeAmount },
  { id: "endpoint", name: "Use another endpoint", rule: 3, play: otherEndpoint },
  { id: "other", name: "Be another client", rule: 4, offered: () => session.other, play: otherClient },
  { id: "market", name: "Meet a closed market", rule: 6, unusedKey: true, offered: () => session.operator, agreed: mayCloseMarket, play: closedMarket },
  { id: "expire", name: "Let the key expire", rule: 7, offered: (windowMs) => session.demo || windowMs <= LONGEST_WAIT_MS, play: expire },
];

/** Sends the order as it stands, so that the key holds it. @param {Run} run */
async function original(run) {
  return (await run.send("The order")).answer?.ok === true;
}

/** @type {Situation["play"]} */
async function lose(run) {
  await run.send("Hung up on", { hangUp: true });
  return (await run.send("The retry")).outcome === "replayed" && {
    rule: 1,
    title: "The retry got the answer that was lost",
    text: "The page hung up on its first request without reading the answer, so it could not know whether there was an order. There was. The retry found it by its key, and made no other.",
  };
}

/** @type {Situation["play"]} */
async function race(run) {
  // Opening a connection takes longer than an order, and would spread the field.
  await Promise.all(Array.from({ length: CONNECTIONS }, () => call("client", "healthz")));
  const all = await Promise.all(Array.from({ length: RACERS }, (_, i) => run.send(`Request ${i + 1}`, { racing: true })));
  return all.every(({ answer }) => answer?.ok && answer.text === all[0].answer?.text) && {
    rule: 5,
    title: `${RACERS} requests, one order`,
    text: "One request committed the order and its key together. Every other got the winner's answer, byte for byte, and none got an error.",
  };
}

/** @type {Situation["play"]} */
async function reorder(run) {
  if (!(await original(run))) return false;
  const body = object(members(run.body).reverse());
  return (await run.send("Members reversed", { body })).outcome === "replayed" && {
    rule: 1,
    title: "Other bytes, the same payload",
    text: "A body is hashed in a canonical form, in which the order of members and white space do not count. The hash matched, so the first answer was replayed.",
  };
}

/** @type {Situation["play"]} */
async function changeAmount(run) {
  if (!(await original(run))) return false;
  const body = object(members(run.body).map(([name, value]) => [name, ["amount", "quantity"].includes(JSON.parse(name)) ? nudge(value) : value]));
  await run.send("Another amount", { body });
  return false;
}

/** Changes the last digit before any exponent. @param {string} value */
function nudge(value) {
  return value.replace(/^([^eE]*)(\d)/, (_, head, digit) => head + (digit === "9" ? 8 : Number(digit) + 1));
}

/** The body is a valid order, so it can never make a withdrawal. @type {Situation["play"]} */
async function otherEndpoint(run) {
  if (await original(run)) await run.send("To /withdrawals", { path: "withdrawals" });
  return false;
}

/** @type {Situation["play"]} */
async function otherClient(run) {
  if (!(await original(run))) return false;
  const { answer, outcome } = await run.send("The other client", { role: "other" });
  if (!answer?.ok) return false;
  if (answer.json.id === run.attempts[0].answer?.json.id) {
    return { rule: 1, title: "Both tokens are one client's", text: "A key belongs to the client, and not to the token, so the answer was replayed." };
  }
  return {
    rule: 4,
    title: "Each client has keys of its own",
    text: `The other client ${outcome === "created" ? "got" : "already had"} its own order under the same key. Clients cannot collide, or read each other's answers.`,
  };
}

async function mayCloseMarket() {
  return session.demo || ask({
    title: "Close the real market?",
    text: "For a moment, every client's new orders are refused. The page then opens the market again and places a real order. If the connection fails in between, the market stays closed.",
    yes: "Close it for a moment",
  });
}

/** @type {Situation["play"]} */
async function closedMarket(run) {
  const market = await call("operator", "admin/market");
  if (!market.ok) throw new Stop(trouble(market));
  if (!market.json.open) throw new Stop("The market is closed already, and this button opens only what it closed. Open it under Operate.");

  /** @type {(open: boolean) => Partial<Attempt>} */
  const gate = (open) => ({ role: "operator", method: "PUT", path: "admin/market", key: undefined, body: JSON.stringify({ open }) });
  const closed = (await run.send("Close the market", gate(false))).outcome === "done";
  const refused = closed && (await run.send("The order")).answer?.json?.code === "market_closed";
  const opened = (await run.send("Open the market", gate(true))).outcome === "done" || (await insist("operator", "admin/market", gate(true))).ok;
  if (!opened) throw new Stop("The market may still be closed: the page could not open it again. Open it under Operate.");
  if (!refused) throw new Stop("The closed market did not get to refuse the order. It is open again; choose a request below to see its answer.");

  return (await run.send("The same again")).outcome === "created" && {
    rule: 6,
    title: "A refusal leaves the key unused",
    text: "The closed market refused the order, and nothing was stored. Once it was open, the same request with the same key made the order.",
  };
}

/** @type {Situation["play"]} */
async function expire(run) {
  if (!(await original(run))) return false;
  await run.showDatabase();
  const { signal } = run.stopper;
  // The server says when the window is over; the clock only paces the asking.
  for (let row; (row = await run.tally.look("client", run.key)) && !signal.aborted; ) {
    const left = Date.parse(row.expires_at) - serverNow();
    run.waiting = `The key's window ends in ${duration(left)}. The same request then goes again.`;
    run.changed();
    await pause(Math.min(Math.max(left / 2, 100), 1000), signal);
  }
  run.waiting = "";
  if (signal.aborted) throw new Stop("You stopped waiting, so the order was not sent again.");
  return (await run.send("After the window")).outcome === "created" && {
    rule: 7,
    title: "After its window, a key is new again",
    text: "The same request made a second order, and the first one stays. So retry inside the window, or give the order a client_order_id.",
  };
}

/**
 * The rule behind a run's last answer, or behind its first bad one in a race.
 * @param {Run} run
 * @returns {Verdict}
 */
export function explain(run) {
  const { outcome, answer, role } = run.attempts.find((a) => a.racing && !a.answer?.ok) ?? run.attempts[run.attempts.length - 1];
  if (!answer || outcome === "lost" || outcome === "failed") {
    return { title: "There may or may not be an order", text: `${answer ? trouble(answer) : ""} Press “Send the order”: with the same key, and inside its window, that is safe.` };
  }
  if (outcome === "created") {
    return { title: "A new key, so a new order", text: "The order and this answer were committed together. Send it again, and you get the same answer and no second order." };
  }
  if (outcome === "replayed" && !run.before.get(role) && run.attempts.length === 1) {
    return { rule: 1, title: "A replay, though the page sent it once", text: "The key was unused a moment before. A browser resends a request by itself when a connection breaks, and the key made that harmless." };
  }
  if (outcome === "replayed") {
    return { rule: 1, title: "The same request gets the same answer", text: "The key and the payload matched an earlier success, so its answer was replayed, byte for byte. No order was made." };
  }
  switch (answer.json?.code) {
    case "idempotency_payload_mismatch":
      return { rule: 2, title: "One key cannot mean two orders", text: "The payload's hash differs from the one stored with the key, so the request was refused and the first order stands. Another order needs a new key." };
    case "idempotency_endpoint_mismatch":
      return { rule: 3, title: "A key belongs to one endpoint", text: `${trouble(answer)} So the request was refused, and nothing was made.` };
    default:
      return { rule: 6, title: "Refused, and nothing was stored", text: `${trouble(answer)} A refusal does not use up a key.` };
  }
}
