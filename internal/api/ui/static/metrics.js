// What /metrics shows: the chart of keyed requests, and a disk that is short of room.

import { call } from "./api.js";
import { $, badge, fill, h } from "./dom.js";
import { count, duration } from "./format.js";

export const SAMPLE_MS = 2000;
const CHART_MS = 120_000;
const LONGEST_SAMPLE_MS = 5 * SAMPLE_MS; // a longer one does not tell when its requests came
const OUTCOMES = ["created", "replayed", "mismatch"];
const MIB = 2 ** 20;
export const LITTLE_ROOM = 50 * MIB;

/** The stretches of time that were watched, with each outcome's requests a second. @type {{from: number, to: number, rates: number[]}[]} */
let samples = [];
/** @type {{at: number, totals: number[]} | undefined} */
let last;

/**
 * The values of the series that have a name, and a label if one is given.
 * @param {string} metrics
 * @param {string} name
 */
function values(metrics, name, label = "") {
  const lines = metrics.split("\n").filter((line) => line.split(/[{ ]/, 1)[0] === name && line.includes(label));
  return lines.map((line) => Number(line.slice(line.lastIndexOf(" "))));
}

export async function readMetrics() {
  const answer = await call("operator", "metrics");
  const at = performance.now();
  const before = last;
  last = undefined;
  if (answer.ok) {
    const totals = OUTCOMES.map((outcome) => values(answer.text, "orderd_requests_total", `outcome="${outcome}"`).reduce((sum, n) => sum + n, 0));
    // Counters that fall belong to a server that has started again.
    if (before && at - before.at <= LONGEST_SAMPLE_MS && totals.every((n, i) => n >= before.totals[i])) {
      const seconds = Math.max(at - before.at, SAMPLE_MS) / 1000;
      samples.push({ from: before.at, to: at, rates: totals.map((n, i) => (n - before.totals[i]) / seconds) });
    }
    last = { at, totals };
    showRoom(values(answer.text, "orderd_disk_room_bytes")[0] ?? Infinity);
  }
  samples = samples.filter(({ from }) => at - from <= CHART_MS);
  drawChart(at);
}

/** @param {number} bytes */
function showRoom(bytes) {
  $("disk").hidden = bytes >= LITTLE_ROOM;
  $("disk").classList.toggle("full", bytes === 0);
  if (bytes === 0) fill($("disk"), h("b", "", "The disk is full."), " New orders and other writes are refused until there is room. Reads, replays and delivery go on.");
  else fill($("disk"), h("b", "", "The disk is short of room."), ` About ${Math.ceil(bytes / MIB)} MiB more can be written before new orders are refused.`);
}

/** @param {number} now */
function drawChart(now) {
  const peak = Math.max(0, ...samples.flatMap(({ rates }) => rates));
  const series = OUTCOMES.map((outcome, i) => {
    const slots = samples.map(({ from, to, rates }) => {
      const bar = rates[i] > 0 && h("span");
      if (bar) bar.style.height = `${(rates[i] / peak) * 100}%`;
      const slot = h("div", "", bar);
      slot.style.right = `${((now - to) / CHART_MS) * 100}%`;
      slot.style.left = `${100 - ((now - from) / CHART_MS) * 100}%`;
      return slot;
    });
    return h("div", `series is-${outcome}`, badge(outcome, outcome === "mismatch" ? "mismatched" : outcome),
      h("b", "number", last ? count(last.totals[i]) : "?"), h("div", "bars", ...slots));
  });
  const watched = samples.reduce((sum, { from, to }) => sum + to - from, 0);
  const none = watched ? `None in the ${duration(watched)} watched so far.` : "No time has been watched yet.";
  const scale = peak ? `The tallest bar is ${count(Number(peak.toPrecision(2)))} a second.` : none;
  // Always three lines, so what is below stays put.
  fill($("chart"), ...series, h("p", "soft small", scale, h("br"), "Hatched time was not watched.", h("br"), "Totals are since this server started."));
}
