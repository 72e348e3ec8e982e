// A parcel service on PostgreSQL whose POSTs are safe to retry. The first part
// is the application, for you to replace. The rest is the pattern, for you to
// keep. The comments cite the rules in docs/guarantees.md.
import { createHash } from "node:crypto";
import { realpathSync } from "node:fs";
import { createServer, type IncomingMessage } from "node:http";
import { unescape } from "node:querystring";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { parseArgs } from "node:util";
import pg from "pg";

// ---- The application ----

const tables = `
CREATE TABLE IF NOT EXISTS parcels (
  id BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY, client TEXT NOT NULL, grams INTEGER NOT NULL);
CREATE TABLE IF NOT EXISTS returns (
  id BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY, parcel BIGINT NOT NULL);
CREATE TABLE IF NOT EXISTS pickups (
  id BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY, client TEXT NOT NULL, address TEXT NOT NULL);`;

/** Takes the token for the client's name. Put your own check here. */
function authenticate(authorization = ""): string {
  const client = /^Bearer ([!-~]{1,255})$/.exec(authorization)?.[1];
  if (!client) throw new Refusal(401, "send Authorization: Bearer NAME");
  return client;
}

async function sendParcel(tx: pg.PoolClient, request: Request): Promise<Response> {
  const { grams } = JSON.parse(request.payload) as { grams?: unknown };
  if (typeof grams !== "number" || !Number.isInteger(grams) || grams < 1 || grams > 30_000) {
    throw new Refusal(400, "grams must be a whole number from 1 to 30000");
  }
  const { rows } = await tx.query<{ id: string }>(
    "INSERT INTO parcels (client, grams) VALUES ($1, $2) RETURNING id", [request.client, grams]);
  const id = Number(rows[0]?.id);
  return { status: 201, location: `/parcels/${id}`, body: JSON.stringify({ id, grams }) };
}

async function returnParcel(tx: pg.PoolClient, request: Request): Promise<Response> {
  const parcel = request.params.id ?? "";
  if (!/^\d{1,18}$/.test(parcel)) throw new Refusal(404, "there is no such parcel");
  const { rows } = await tx.query<{ id: string }>(
    "INSERT INTO returns (parcel) SELECT id FROM parcels WHERE id = $1 AND client = $2 RETURNING id", [parcel, request.client]);
  if (!rows[0]) throw new Refusal(404, "there is no such parcel");
  const id = Number(rows[0].id);
  return { status: 201, location: `/returns/${id}`, body: JSON.stringify({ id }) };
}

async function bookPickup(tx: pg.PoolClient, request: Request): Promise<Response> {
  const { address } = JSON.parse(request.payload) as { address?: unknown };
  if (typeof address !== "string" || !address || address.includes("\0")) { // PostgreSQL's text cannot hold it
    throw new Refusal(400, "address must be a string, not empty, and without U+0000");
  }
  const { rows } = await tx.query<{ id: string }>(
    "INSERT INTO pickups (client, address) VALUES ($1, $2) RETURNING id", [request.client, address]);
  const id = Number(rows[0]?.id);
  return { status: 201, location: `/pickups/${id}`, body: JSON.stringify({ id }) };
}

const routes = new Map<string, Action>([
  ["POST /parcels", sendParcel],
  ["POST /parcels/{id}/returns", returnParcel],
  ["POST /pickups", bookPickup],
]);

async function main(): Promise<void> {
  const { values } = parseArgs({
    options: { port: { type: "string", default: "8081" }, db: { type: "string" }, window: { type: "string", default: "86400" } },
  });
  const windowMs = Math.round(Number(values.window) * 1000);
  if (!values.db || !(windowMs > 0)) throw new Error("usage: --db postgres://... [--port 8081] [--window SECONDS]");
  const pool = await open(values.db);
  void sweep(pool);
  serve(pool, windowMs).listen(Number(values.port), "127.0.0.1");
}

// ---- The pattern ----

const replaysTable = `
CREATE TABLE IF NOT EXISTS replays (
  client     TEXT NOT NULL,
  key        TEXT NOT NULL,
  endpoint   TEXT NOT NULL,
  hash       TEXT NOT NULL,
  status     INTEGER NOT NULL,
  location   TEXT NOT NULL,
  body       TEXT NOT NULL,
  expires_ms BIGINT NOT NULL,
  PRIMARY KEY (client, key)
);
CREATE INDEX IF NOT EXISTS replays_by_expiry ON replays (expires_ms);`;

async function open(url: string): Promise<pg.Pool> {
  const pool = new pg.Pool({ connectionString: url, max: 10, connectionTimeoutMillis: 30_000 });
  // Without both listeners, a connection that breaks ends the process.
  const log = (error: Error) => console.error(error.message);
  pool.on("error", log).on("connect", (connection) => connection.on("error", log));
  // The lock is for instances that start at the same moment.
  await pool.query("SELECT pg_advisory_xact_lock(0);" + tables + replaysTable);
  return pool;
}

interface Request {
  client: string;
  key: string;
  endpoint: string; // the method and path
  params: Record<string, string>; // the value of each {name} in the route
  hash: string; // of the payload
  payload: string; // the body, in canonical form. JSON.parse rounds its long numbers, so take money as strings
}

interface Response {
  status: number;
  body: string;
  location?: string;
  replayed?: boolean;
}

/** An error that the caller is told about. It stores nothing. */
class Refusal extends Error {
  readonly response: Response;
  constructor(status: number, reason: string) {
    super(reason);
    this.response = { status, body: JSON.stringify({ error: reason }) };
  }
}

/**
 * An action validates a request and makes its changes, all of them through tx and
 * none through the pool. What cannot be rolled back, such as an email, it writes down as a job.
 */
type Action = (tx: pg.PoolClient, request: Request) => Promise<Response>;

/**
 * Returns what the key already holds, or else commits the action and the key
 * together. No crash or hang-up can then leave one without the other.
 */
async function once(pool: pg.Pool, windowMs: number, request: Request, action: Action): Promise<Response> {
  // Rule 5. Wait without a connection, or the retries of one slow request would use up the pool and stall every key.
  for (const deadline = performance.now() + 5000; performance.now() < deadline; await sleep(25)) {
    const response = await transaction(pool, async (tx) => {
      const { rows } = await tx.query<{ got: boolean }>(
        "SELECT pg_try_advisory_xact_lock(hashtext($1), hashtext($2)) AS got", [request.client, request.key]);
      return rows[0]?.got ? replayOrAct(tx, windowMs, request, action) : undefined;
    });
    if (response) return response;
  }
  throw new Refusal(503, "the key is still in use; send the request again");
}

async function replayOrAct(tx: pg.PoolClient, windowMs: number, request: Request, action: Action): Promise<Response> {
  const { client, key, endpoint, hash } = request;
  const now = Date.now();
  // This comes before validation, since a retry is owed its answer whatever has changed.
  // It does not find another client's key (rule 4), or an expired one (rule 7).
  const { rows: [held] } = await tx.query<Response & { endpoint: string; hash: string }>(
    "SELECT endpoint, hash, status, location, body FROM replays WHERE client = $1 AND key = $2 AND expires_ms > $3",
    [client, key, now]);
  if (held) {
    if (held.endpoint !== endpoint) throw new Refusal(422, "idempotency_endpoint_mismatch"); // rule 3
    if (held.hash !== hash) throw new Refusal(422, "idempotency_payload_mismatch"); // rule 2
    return { ...held, replayed: true }; // rule 1
  }

  const response = await action(tx, request);
  await tx.query("DELETE FROM replays WHERE client = $1 AND key = $2 AND expires_ms <= $3", [client, key, now]);
  // Should a rival ever get this far, the primary key fails it, and its work is undone.
  await tx.query("INSERT INTO replays VALUES ($1, $2, $3, $4, $5, $6, $7, $8)",
    [client, key, endpoint, hash, response.status, response.location ?? "", response.body, now + windowMs]);
  return response;
}

/** Commits at the end, or undoes all on an exception (rule 6). */
async function transaction<T>(pool: pg.Pool, work: (tx: pg.PoolClient) => Promise<T>): Promise<T> {
  const tx = await pool.connect();
  let broken = false;
  try {
    await tx.query(`
      BEGIN ISOLATION LEVEL READ COMMITTED;                  -- to see what the key's last holder wrote
      SET LOCAL lock_timeout = '5s';                         -- for the rows that an action needs
      SET LOCAL idle_in_transaction_session_timeout = '10s'; -- frees the key if this machine hangs`);
    const result = await work(tx);
    await tx.query("COMMIT");
    return result;
  } catch (error) {
    await tx.query("ROLLBACK").catch(() => (broken = true));
    throw error;
  } finally {
    tx.release(broken);
  }
}

/** Keeps the table from growing. In a request, this would make one key wait for another. */
async function sweep(pool: pg.Pool): Promise<never> {
  for (; ; await sleep(60_000, undefined, { ref: false })) {
    await pool.query("DELETE FROM replays WHERE expires_ms <= $1", [Date.now()]).catch(console.error);
  }
}

function serve(pool: pg.Pool, windowMs: number) {
  async function answer(message: IncomingMessage): Promise<Response> {
    try {
      const body = await readBody(message);
      const endpoint = `${message.method} ${message.url?.split("?")[0]}`;
      const { action, params } = route(endpoint);
      const client = authenticate(message.headers.authorization);
      const key = readKey(message.headersDistinct["idempotency-key"]?.[0]);
      return await once(pool, windowMs, { client, key, endpoint, params, ...fingerprint(body) }, action);
    } catch (error) {
      if (error instanceof Refusal) return error.response;
      console.error(error);
      return { status: 500, body: '{"error":"send the request again, with the same key"}' };
    }
  }
  return createServer({ requestTimeout: 10_000 }, (message, out) => {
    void answer(message).then(({ status, location, body, replayed }) => {
      if (location) out.setHeader("Location", location);
      if (replayed) out.setHeader("Idempotent-Replayed", "true");
      out.writeHead(status, { "Content-Type": "application/json" }).end(body);
    });
  });
}

/** Finds the action, and the value of each {name} in its route. */
function route(endpoint: string): { action: Action; params: Record<string, string> } {
  const segments = endpoint.split("/");
  for (const [pattern, action] of routes) {
    const parts = pattern.split("/");
    if (parts.length !== segments.length) continue;
    const params: Record<string, string> = {};
    const matches = parts.every((part, i) => {
      const segment = segments[i] ?? "";
      if (!part.startsWith("{")) return part === segment;
      params[part.slice(1, -1)] = unescape(segment);
      return segment !== "";
    });
    if (matches) return { action, params };
  }
  throw new Refusal(404, "there is no such endpoint");
}

async function readBody(message: IncomingMessage): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of message as AsyncIterable<Buffer>) {
    if ((size += chunk.length) <= 64 * 1024) chunks.push(chunk);
  }
  if (size > 64 * 1024) throw new Refusal(400, "send a body of at most 64 KiB");
  return Buffer.concat(chunks);
}

function readKey(key = ""): string {
  if (key.startsWith('"')) { // "abc" and abc are one key
    key = /^"((?:[^"\\]|\\["\\])*)"$/.exec(key)?.[1]?.replace(/\\(.)/g, "$1") ?? "";
  }
  if (!/^[ -~]{1,255}$/.test(key)) throw new Refusal(400, "send an Idempotency-Key of 1 to 255 printable ASCII characters");
  return key;
}

// ---- The fingerprint ----

/**
 * Gives every spelling of a payload one canonical form, and hashes it. The form is
 * RFC 8785, except that null members are dropped and numbers keep all their digits.
 */
export function fingerprint(body: Uint8Array): { payload: string; hash: string } {
  try {
    let text = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(body);
    if (/^[ \t\r\n]*$/.test(text)) text = "{}";
    // JSON.parse only checks the syntax: its result has rounded numbers, and hides a repeated name.
    JSON.parse(text);
    const tokens = text.match(/"(?:[^"\\]|\\.)*"|[[\]{}]|[\w.+-]+/g) ?? []; // all but commas and colons
    if (tokens[0] !== "{") throw new Error("the top level must be an object");
    const payload = canonicalValue([...tokens].reverse(), 1);
    return { payload, hash: createHash("sha256").update(payload).digest("hex") };
  } catch (error) {
    throw new Refusal(400, `bad JSON: ${(error as Error).message}`);
  }
}

/** Takes one value off the end of a stack of tokens. */
function canonicalValue(tokens: string[], depth: number): string {
  const token = tokens.pop() ?? "";
  if (token.startsWith('"')) {
    const text = JSON.parse(token) as string;
    if (/\p{Surrogate}/u.test(text)) throw new Error("a string has half of a surrogate pair");
    return JSON.stringify(text);
  }
  if (/^[-\d]/.test(token)) return canonicalNumber(token);
  if (token !== "[" && token !== "{") return token; // true, false or null
  if (depth > 32) throw new Error("nested deeper than 32 levels");
  const items: string[] = [];
  while (tokens.at(-1) !== "]" && tokens.at(-1) !== "}") items.push(canonicalValue(tokens, depth + 1));
  if (tokens.pop() === "]") return `[${items.join(",")}]`;

  const members = new Map<string, string | undefined>(); // items has names and values in turn
  for (let i = 0; i < items.length; i += 2) members.set(JSON.parse(items[i] ?? "") as string, items[i + 1]);
  if (members.size < items.length / 2) throw new Error("a name is repeated");
  const names = [...members.keys()].filter((name) => members.get(name) !== "null").sort(); // by UTF-16 code units
  return `{${names.map((name) => `${JSON.stringify(name)}:${members.get(name)}`).join(",")}}`;
}

/** Works on the digits, since a float would merge different numbers. */
function canonicalNumber(number: string): string {
  const [, sign, whole = "", fraction = "", exponent = "0"] = /^(-?)(\d+)(?:\.(\d+))?(?:e(.+))?$/i.exec(number) ?? [];
  const significant = (whole + fraction).replace(/^0+/, "");
  const digits = /^\d*[1-9]/.exec(significant)?.[0];
  if (!digits) return "0";
  // The value is d.ddd × 10^power. JSON sets no limit on an exponent.
  const power = BigInt(exponent) + BigInt(significant.length - fraction.length - 1);
  if (power < -6 || power > 20) {
    return `${sign}${digits[0]}${digits.length > 1 ? "." : ""}${digits.slice(1)}e${power > 0 ? "+" : ""}${power}`;
  }
  const point = Number(power) + 1;
  if (point <= 0) return `${sign}0.${"0".repeat(-point)}${digits}`;
  if (point < digits.length) return `${sign}${digits.slice(0, point)}.${digits.slice(point)}`;
  return `${sign}${digits.padEnd(point, "0")}`;
}

// Unless a test has imported this file.
if (realpathSync(process.argv[1] ?? ".") === fileURLToPath(import.meta.url)) await main();
