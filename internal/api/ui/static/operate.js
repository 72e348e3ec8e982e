// The view Operate: keeps its parts up to date.

import { call, every, pause, RETRY_MS } from "./api.js";
import { readDesk } from "./desk.js";
import { readDestinations } from "./destinations.js";
import { readDetail } from "./detail.js";
import { readMetrics, SAMPLE_MS } from "./metrics.js";
import { readSwitches } from "./switches.js";

const WAIT_SECONDS = 20;
const REST_MS = 300; // between two readings of the list, however fast events come

/** Runs the view until signal ends. @param {AbortSignal} signal */
export function runOperate(signal) {
  follow(signal);
  every(SAMPLE_MS, signal, () => Promise.all([readMetrics(), readSwitches(), readDestinations()]));
}

/**
 * The feed serves as a bell: note its end, read what is on screen, and wait for
 * anything later. So no change is missed, and the page never has a backlog.
 * Every failure, an expired cursor too, is mended by the next round.
 * @param {AbortSignal} signal
 */
async function follow(signal) {
  while (!signal.aborted) {
    const end = await call("operator", "admin/events?cursor=now", { signal });
    if (signal.aborted) return;
    const [listed] = await Promise.all([readDesk(), readDetail()]);
    const rest = pause(REST_MS, signal);
    const query = new URLSearchParams({ cursor: end.json?.next, limit: "1", wait: String(WAIT_SECONDS) });
    const rung = end.ok && listed && (await call("operator", `admin/events?${query}`, { signal, waitSeconds: WAIT_SECONDS })).ok;
    await (rung ? rest : pause(RETRY_MS, signal));
  }
}
