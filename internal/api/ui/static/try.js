// The view Try it: an order, a key, and a button for each thing that can happen to them.

import { every, isPrintable, newKey } from "./api.js";
import { Database } from "./database.js";
import { $, button, enable, field, fill, h } from "./dom.js";
import { drawExchange } from "./exchange.js";
import { count } from "./format.js";
import { Run, Stop, Tally } from "./run.js";
import { session } from "./session.js";
import { explain, SITUATIONS } from "./situations.js";
import { drawTimeline } from "./timeline.js";

/** @typedef {import("./situations.js").Verdict} Verdict */

const READ_MS = 5000;
const TICK_MS = 500;

/** @type {Verdict} */
const WELCOME = {
  title: "“Try again” never means “do it again”",
  text: "Every order is sent with a key that its sender makes up, and the server stores its answer under that key. Seven rules follow from that. Choose a situation to watch one at work, with real requests to this server.",
};

let token = "";
let tally = new Tally();
let database = new Database();
let verdict = WELCOME;
let busy = false;
let drawPending = false;
/** @type {Run | undefined} */
let run;
/** @type {import("./run.js").Attempt | undefined} */
let chosen;

const buttons = SITUATIONS.map((situation) => {
  const element = button("", () => play(situation), situation.name, situation.rule ? h("span", "soft small", ` rule ${situation.rule}`) : null);
  element.id = `do-${situation.id}`;
  return element;
});
$("situations").append(...buttons);

/** Runs the view until signal ends. @param {AbortSignal} signal */
export function runTry(signal) {
  if (token !== session.client) {
    run?.stopper.abort();
    [token, tally, database, verdict, run] = [session.client ?? "", new Tally(), new Database(), WELCOME, undefined];
    fill($("key-rows"));
    fill($("own-orders"));
  }
  $("real").hidden = Boolean(session.demo);
  draw();
  every(READ_MS, signal, () => busy || read());
  every(TICK_MS, signal, () => database.tick() && read());
}

async function read() {
  await database.read(tally, field("key").value.trim());
  draw();
}

/** @param {import("./situations.js").Situation} situation */
async function play(situation) {
  if (situation.agreed && !(await situation.agreed())) return;
  const mine = new Run(tally, field("key").value.trim(), field("order").value, drawSoon, read);
  [run, chosen, busy, verdict] = [mine, undefined, true, { title: situation.name, text: "Sending…" }];
  buttons.forEach((element, i) => element.setAttribute("aria-current", String(SITUATIONS[i] === situation)));
  draw();
  $("outcome").scrollIntoView({ block: "nearest" });
  try {
    if (!isPrintable(mine.key)) throw new Stop("A key has only printable ASCII characters, and a browser cannot send this one.");
    await mine.look();
    const renewed = situation.unusedKey && mine.before.get("client");
    if (renewed) {
      mine.key = field("key").value = newKey();
      mine.before.clear();
    }
    verdict = (await situation.play(mine)) || explain(mine);
    if (renewed) verdict.text += " This needed an unused key, so the page took a new one.";
  } catch (error) {
    if (!(error instanceof Stop)) throw error;
    verdict = { title: mine.attempts.length ? "Stopped" : "Nothing was sent", text: error.message };
  } finally {
    mine.waiting = "";
    await database.read(tally, mine.key);
    busy = false;
    draw();
    $("outcome").scrollIntoView({ block: "nearest" }); // on a phone it is below the buttons
  }
}

// Drawing waits a little, or it would hold up the requests that it shows.
function drawSoon() {
  if (drawPending) return;
  drawPending = true;
  setTimeout(() => {
    drawPending = false;
    draw();
  }, 100);
}

function draw() {
  fill($("sent"), count(tally.sent));
  fill($("sent-word"), tally.sent === 1 ? "request" : "requests");
  fill($("made"), count(tally.made.size));
  fill($("made-word"), tally.made.size === 1 ? "order" : "orders");

  $("view-try").ariaBusy = String(busy && !run?.waiting);
  field("key").readOnly = field("new-key").disabled = busy;
  buttons.forEach((element, i) => {
    const { offered } = SITUATIONS[i];
    element.hidden = offered !== undefined && !offered(database.windowMs);
    enable(element, !busy);
  });
  $("stop").hidden = !run?.waiting;
  fill($("verdict"), h("h2", "", verdict.rule ? h("span", "chip", `Rule ${verdict.rule}`) : null, ` ${verdict.title}`), h("p", "soft", run?.waiting || verdict.text));

  const attempts = run?.attempts ?? [];
  $("timeline").hidden = $("exchange").hidden = attempts.length === 0;
  $("rules").hidden = run !== undefined;
  if (attempts.length === 0) return;
  const shown = chosen ?? attempts[attempts.length - 1];
  drawExchange(shown);
  drawTimeline($("timeline"), attempts, shown, (attempt) => {
    chosen = attempt;
    draw();
  });
}

new PerformanceObserver((timings) => {
  for (const timing of timings.getEntries()) run?.time(/** @type {PerformanceResourceTiming} */ (timing));
}).observe({ type: "resource" });

field("key").value = newKey();
$("key").oninput = read;
$("new-key").onclick = () => {
  field("key").value = newKey();
  read();
};
$("stop").onclick = () => run?.stopper.abort();
