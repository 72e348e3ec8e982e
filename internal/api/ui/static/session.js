// The tab's tokens. They last as long as the tab, and never stay in its address.

/** @typedef {"client" | "other" | "operator"} Role `other` is a second client */
/** @typedef {{client?: string, other?: string, operator?: string, demo?: boolean}} Session */

/** @type {Role[]} */
export const ROLES = ["client", "other", "operator"];

// Two servers may share an origin, behind different prefixes.
const STORE = `orderd ${location.pathname}`;

/** @type {Session} */
export let session = load();

/** Fires "change", whose detail says why if a token was refused. */
export const sessionEvents = new EventTarget();

function load() {
  try {
    return JSON.parse(sessionStorage.getItem(STORE) ?? "{}");
  } catch {
    return {};
  }
}

/** @param {Session} next */
function save(next, why = "") {
  session = next;
  try {
    sessionStorage.setItem(STORE, JSON.stringify(session));
  } catch {
    // Storage is blocked, so the tokens last until a reload.
  }
  sessionEvents.dispatchEvent(new CustomEvent("change", { detail: why }));
}

/**
 * Takes the tokens from the link, if it has any. They replace all others, so
 * that a link cannot call a demo what was signed in to as real.
 */
export function takeLink() {
  const link = new URLSearchParams(location.hash.slice(1));
  const given = ROLES.filter((role) => link.has(role));
  if (given.length === 0) return false;
  history.replaceState(null, "", location.pathname);
  save({ ...Object.fromEntries(given.map((role) => [role, link.get(role)])), demo: link.get("demo") === "1" });
  return true;
}

/**
 * Adds a pasted token. Only a link's own tokens count as a demo's.
 * @param {Role} role
 * @param {string} token
 */
export function remember(role, token) {
  save({ ...session, [role]: token, demo: false });
}

/** @param {Role} role */
export function forget(role, why = "") {
  const next = { ...session, [role]: undefined };
  save({ ...next, demo: next.demo && ROLES.some((held) => next[held]) }, why);
}
