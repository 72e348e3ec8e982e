// The chart of keyed requests, from the counters in /metrics.

import { call } from "./api.js";
import { $, badge, fill, h } from "./dom.js";
import { count } from "./format.js";

export const SAMPLE_MS = 2000;
const SLOTS = 60;
const OUTCOMES = ["created", "replayed", "mismatch"];

/** Requests a second, for each outcome. @type {{at: number, rates: number[]}[]} */
let samples = [];
/** @type {{at: number, totals: number[]} | undefined} */
let last;

/**
 * @param {string} metrics
 * @param {string} outcome
 */
function total(metrics, outcome) {
  const lines = metrics.split("\n").filter((line) => line.startsWith("orderd_requests_total{") && line.includes(`outcome="${outcome}"`));
  return lines.reduce((sum, line) => sum + Number(line.slice(line.lastIndexOf(" "))), 0);
}

export async function readChart() {
  const answer = await call("operator", "metrics");
  const at = performance.now();
  if (!answer.ok) {
    last = undefined;
    return;
  }
  const totals = OUTCOMES.map((outcome) => total(answer.text, outcome));
  const before = last;
  // Counters that fall belong to a server that has started again.
  if (before && totals.every((n, i) => n >= before.totals[i])) {
    const seconds = Math.max(at - before.at, SAMPLE_MS) / 1000;
    samples.push({ at, rates: totals.map((n, i) => (n - before.totals[i]) / seconds) });
  }
  last = { at, totals };
  samples = samples.filter((sample) => at - sample.at < (SLOTS - 1) * SAMPLE_MS);

  const peak = Math.max(0, ...samples.flatMap(({ rates }) => rates));
  const scale = peak ? `The tallest bar is ${count(Number(peak.toPrecision(2)))} a second.` : "None in this time.";
  fill($("chart"), ...OUTCOMES.map((outcome, i) => {
    const bars = samples.filter(({ rates }) => rates[i] > 0).map((sample) => {
      const bar = h("span");
      bar.style.right = `${((at - sample.at) / SAMPLE_MS / SLOTS) * 100}%`;
      bar.style.height = `${(sample.rates[i] / peak) * 100}%`;
      return bar;
    });
    return h("div", `series is-${outcome}`, badge(outcome, outcome === "mismatch" ? "mismatched" : outcome), h("b", "number", count(totals[i])), h("span", "bars", ...bars));
  }), h("p", "soft small", scale, h("br"), "Totals are since this server started.")); // always two lines, so the switches below stay put
}
