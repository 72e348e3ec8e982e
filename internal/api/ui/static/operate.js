// The view Operate: keeps its parts up to date.

import { call, every, pause, RETRY_MS } from "./api.js";
import { readBoxes } from "./boxes.js";
import { readDesk } from "./desk.js";
import { readDestinations } from "./destinations.js";
import { readDetail } from "./detail.js";
import "./download.js";
import { $ } from "./dom.js";
import { readMetrics, SAMPLE_MS } from "./metrics.js";
import { readOffice } from "./office.js";
import { readSwitches } from "./switches.js";
import { markTotalsStale, refreshTotals } from "./totals.js";

const WAIT_SECONDS = 20;
const REST_MS = 300; // between two readings of the list, however fast events come

// In a single column these two come before the totals, so they start as one line.
if (matchMedia("(max-width: 76rem)").matches) {
  $("boxes").removeAttribute("open");
  $("office").removeAttribute("open");
}

/** Runs the view until signal ends. @param {AbortSignal} signal */
export function runOperate(signal) {
  follow(signal);
  every(SAMPLE_MS, signal, () => Promise.all([readMetrics(), readSwitches(), readDestinations(), readBoxes(), readOffice()]));
  every(REST_MS, signal, refreshTotals);
}

/**
 * The feed serves as a bell: note its end, read what is on screen, and wait for
 * anything later. So no change is missed, and the page never has a backlog.
 * Every failure, an expired cursor too, is mended by the next round.
 * @param {AbortSignal} signal
 */
async function follow(signal) {
  let lastEnd = "";
  while (!signal.aborted) {
    const end = await call("operator", "admin/events?cursor=now", { signal });
    if (signal.aborted) return;
    if (end.json?.next !== lastEnd) markTotalsStale();
    lastEnd = end.json?.next;
    refreshTotals();
    const [listed] = await Promise.all([readDesk(), readDetail()]);
    const rest = pause(REST_MS, signal);
    const query = new URLSearchParams({ cursor: end.json?.next, limit: "1", wait: String(WAIT_SECONDS) });
    const rung = end.ok && listed && (await call("operator", `admin/events?${query}`, { signal, waitSeconds: WAIT_SECONDS })).ok;
    await (rung ? rest : pause(RETRY_MS, signal));
  }
}
