// JSON handled as text, since JSON.parse rounds numbers and reorders members.

/** Splits valid JSON into strings, punctuation and other values. @param {string} text */
const tokens = (text) => text.match(/"[^"\\]*(?:\\.[^"\\]*)*"|[{}[\]:,]|[^\s"{}[\]:,]+/g) ?? [];

/** @param {string} [token] */
const opens = (token) => token === "{" || token === "[";

/** @param {string} [token] */
const closes = (token) => token === "}" || token === "]";

/**
 * The index just past the value that starts at i.
 * @param {string[]} all
 * @param {number} i
 */
function endOf(all, i) {
  let depth = 0;
  do {
    depth += Number(opens(all[i])) - Number(closes(all[i]));
    i++;
  } while (depth > 0 && i < all.length);
  return i;
}

/**
 * Parses a response. Amounts are strings there already, and `metadata` becomes
 * one too: its own JSON, digit for digit.
 * @param {string} text
 * @returns {any} undefined if it is not JSON
 */
export function parse(text) {
  const all = tokens(text);
  let kept = "";
  for (let i = 0; i < all.length; ) {
    const isMetadata = all[i - 2] === '"metadata"' && all[i - 1] === ":";
    const end = isMetadata ? endOf(all, i) : i + 1;
    kept += isMetadata ? JSON.stringify(all.slice(i, end).join("")) : all[i];
    i = end;
  }
  return isJSON(text) ? JSON.parse(kept) : undefined;
}

/** @param {string} text */
function isJSON(text) {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}

/** Removes white space. What is not JSON stays as it is. @param {string} text */
export const compact = (text) => (isJSON(text) ? tokens(text).join("") : text);

/** Puts each member on a line. What is not JSON stays as it is. @param {string} text */
export function indent(text) {
  if (!isJSON(text)) return text;
  let depth = 0;
  const line = () => "\n" + "  ".repeat(depth);
  const spaced = tokens(text).map((token, i, all) => {
    depth += Number(opens(token)) - Number(closes(token));
    if (opens(token) && !closes(all[i + 1])) return token + line();
    if (closes(token) && !opens(all[i - 1])) return line() + token;
    if (token === ",") return token + line();
    return token === ":" ? ": " : token;
  });
  return spaced.join("");
}

/**
 * An object's members, each name and value as it was written.
 * @param {string} text a valid JSON object
 */
export function members(text) {
  const all = tokens(text);
  /** @type {[string, string][]} */
  const found = [];
  for (let i = 1; i < all.length - 1; i = endOf(all, i + 2) + 1) {
    found.push([all[i], all.slice(i + 2, endOf(all, i + 2)).join("")]);
  }
  return found;
}

/** The reverse of members. @param {[string, string][]} pairs */
export const object = (pairs) => `{${pairs.map((pair) => pair.join(":")).join(",")}}`;
