// Chooses the view, and runs it for as long as it can be seen.

import { $, fill } from "./dom.js";
import { runOperate } from "./operate.js";
import { session, sessionEvents, takeLink } from "./session.js";
import { showTokens } from "./tokens.js";
import { runTry } from "./try.js";

let running = new AbortController();

function show() {
  running.abort();
  running = new AbortController();

  const usual = session.client ? "try" : session.operator ? "operate" : "tokens";
  const wanted = ["try", "operate", "tokens"].find((name) => location.hash === `#${name}`) ?? usual;
  const allowed = (wanted === "try" && session.client) || (wanted === "operate" && session.operator);
  const view = allowed ? wanted : "tokens";

  for (const link of document.querySelectorAll("nav a")) {
    link.setAttribute("aria-current", link.getAttribute("href") === `#${wanted}` ? "page" : "false");
  }
  for (const section of document.querySelectorAll("main > section")) {
    section.toggleAttribute("hidden", section.id !== `view-${view}`);
  }
  $("demo").hidden = !session.demo;
  $("tally").hidden = view !== "try";

  if (view === "tokens") showTokens(wanted);
  // A browser gives all its tabs six connections to a server, so one out of sight holds none.
  if (document.hidden) return;
  if (view === "try") runTry(running.signal);
  if (view === "operate") runOperate(running.signal);
}

function arrive() {
  if (!takeLink()) show();
}

sessionEvents.addEventListener("change", (event) => {
  const why = /** @type {CustomEvent<string>} */ (event).detail;
  for (const box of document.querySelectorAll("dialog")) box.close();
  fill($("token-error"), why);
  if (why) history.replaceState(null, "", "#tokens");
  show();
});
addEventListener("hashchange", arrive);
document.addEventListener("visibilitychange", show);
arrive();
