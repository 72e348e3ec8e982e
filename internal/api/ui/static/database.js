// What the database holds for Try it: the key's row, and the newest orders.

import { call, serverNow, trouble } from "./api.js";
import { $, badge, facts, fill, h } from "./dom.js";
import { duration, shortId, size, what } from "./format.js";
import { clients, Stop } from "./run.js";

/** @typedef {import("./run.js").KeyRow} KeyRow */
/** @typedef {import("./session.js").Role} Role */

const ORDERS_SHOWN = 5;

export class Database {
  /** @type {(KeyRow & {role: Role})[]} */
  rows = [];
  /** How long a key lasts on this server, once one has been seen. */
  windowMs = Infinity;
  reads = 0;

  /**
   * @param {import("./run.js").Tally} tally
   * @param {string} key
   */
  async read(tally, key) {
    const read = ++this.reads;
    const rows = [];
    /** @type {(import("./api.js").Item & {role: Role})[]} */
    const orders = [];
    try {
      for (const role of clients()) {
        const [row, list] = await Promise.all([tally.look(role, key), call(role, `orders?limit=${ORDERS_SHOWN}`)]);
        if (!list.ok) throw new Stop(trouble(list));
        if (row) rows.push({ ...row, role });
        for (const order of list.json.data) orders.push({ ...order, role });
      }
    } catch (error) {
      if (!(error instanceof Stop)) throw error;
      if (read === this.reads) fill($("own-orders"), h("li", "error", error.message));
      return;
    }
    if (read !== this.reads) return;
    this.rows = rows;
    if (rows[0]) this.windowMs = Date.parse(rows[0].expires_at) - Date.parse(rows[0].created_at);
    this.drawRows();
    const newest = orders.sort((a, b) => b.id.localeCompare(a.id)).slice(0, ORDERS_SHOWN);
    fill($("own-orders"), ...newest.map((order) => this.orderRow(order)), newest.length === 0 && h("li", "empty", "No orders yet."));
  }

  /** @param {import("./api.js").Item & {role: Role}} order */
  orderRow(order) {
    const held = this.rows.some((row) => row.response.id === order.id);
    const notes = h("span", "soft small block", h("span", "mono", shortId(order.id)), order.role === "other" && " · other client", held && h("b", "", " · this key"));
    return h("li", held ? "held" : "", h("span", "grow", h("b", "", size(order)), h("span", "soft small", ` ${what(order)}`), notes), badge(order.status));
  }

  drawRows() {
    const none = h("p", "empty", "No row. The key is unused, or its window is over.");
    fill($("key-rows"), ...this.rows.map(keyRow), this.rows.length === 0 && none);
    this.tick();
  }

  /** Counts down, and says whether a window has ended. */
  tick() {
    const lefts = this.rows.map((row) => Date.parse(row.expires_at) - serverNow());
    document.querySelectorAll(".left").forEach((place, i) => {
      const meter = h("span", "");
      meter.style.width = `${Math.min(1, Math.max(0, lefts[i]) / this.windowMs) * 100}%`;
      fill(place, h("span", "", duration(Math.min(lefts[i], this.windowMs))), h("span", "meter", meter));
    });
    return lefts.some((left) => left <= 0);
  }
}

/** @param {KeyRow & {role: Role}} row */
function keyRow(row) {
  const list = facts([
    ["Client", row.role === "other" && "the other client"],
    ["Key", h("span", "mono", row.key)],
    ["Request", h("span", "mono", `${row.method} ${row.path}`)],
    ["Hash", h("span", "mono hash", row.request_hash)],
    ["Answer", h("span", "mono", `${row.status}, ${shortId(row.response.id)}`)],
    ["Time left", h("span", "left")],
  ]);
  return h("div", "pad", list);
}
