"""A parcel service whose POSTs are safe to retry.

The first part is the application, for you to replace. The rest is the
pattern, for you to keep. ../README.md has the seven rules that the comments
cite. It needs Python 3.10 or later, and nothing else.
"""
from __future__ import annotations

import argparse
import decimal
import hashlib
import json
import re
import sqlite3
import time
import traceback
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

# ---- The application ----

# PostgreSQL: id BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY, and
# RETURNING id in place of lastrowid.
TABLES = """
CREATE TABLE IF NOT EXISTS parcels (
    id INTEGER PRIMARY KEY, client TEXT NOT NULL, grams INTEGER NOT NULL);
CREATE TABLE IF NOT EXISTS pickups (
    id INTEGER PRIMARY KEY, client TEXT NOT NULL, address TEXT NOT NULL);
"""


def authenticate(authorization: str) -> str:
    """Take the token for the client's name. Put your own check here."""
    scheme, _, client = authorization.partition(" ")
    if scheme != "Bearer" or not client:
        raise Refusal(401, "send Authorization: Bearer NAME")
    return client


def send_parcel(db: sqlite3.Connection, request: Request) -> Response:
    grams = json.loads(request.payload).get("grams")
    if type(grams) is not int or not 1 <= grams <= 30_000:
        raise Refusal(400, "grams must be a whole number from 1 to 30000")
    row = db.execute("INSERT INTO parcels (client, grams) VALUES (?, ?)",
                     (request.client, grams))
    return Response(201, json.dumps({"id": row.lastrowid, "grams": grams}))


def book_pickup(db: sqlite3.Connection, request: Request) -> Response:
    address = json.loads(request.payload).get("address")
    if not isinstance(address, str) or not address:
        raise Refusal(400, "address must be a string, and not empty")
    row = db.execute("INSERT INTO pickups (client, address) VALUES (?, ?)",
                     (request.client, address))
    return Response(201, json.dumps({"id": row.lastrowid}))


ROUTES = {"POST /parcels": send_parcel, "POST /pickups": book_pickup}


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--port", type=int, default=8081)
    parser.add_argument("--db", default="parcels.db", help="the SQLite file")
    parser.add_argument("--window", type=float, default=24 * 3600,
                        help="how many seconds a key lasts")
    args = parser.parse_args()
    Server(args.port, Keys(args.db, args.window)).serve_forever()


# ---- The pattern ----

REPLAYS_TABLE = """
CREATE TABLE IF NOT EXISTS replays (
    client     TEXT NOT NULL,
    key        TEXT NOT NULL,
    endpoint   TEXT NOT NULL,
    hash       TEXT NOT NULL,
    status     INTEGER NOT NULL,
    body       TEXT NOT NULL,
    expires_ms BIGINT NOT NULL,
    PRIMARY KEY (client, key)
);
CREATE INDEX IF NOT EXISTS replays_by_expiry ON replays (expires_ms);
"""


@dataclass(frozen=True)
class Request:
    client: str
    key: str
    endpoint: str  # the method and path
    payload: bytes  # the body, in canonical form

    @property
    def hash(self) -> str:
        return hashlib.sha256(self.payload).hexdigest()


@dataclass(frozen=True)
class Response:
    status: int
    body: str
    replayed: bool = False


class Refusal(Exception):
    """An error that is the caller's to mend."""

    def __init__(self, status: int, reason: str) -> None:
        self.response = Response(status, json.dumps({"error": reason}))


# An action validates a request and makes its changes, without committing.
# What cannot be rolled back, such as an email, it writes down as a job.
Action = Callable[[sqlite3.Connection, Request], Response]


class Keys:
    """Carries out each keyed request once within a window of seconds."""

    def __init__(self, file: str, window: float,
                 clock: Callable[[], float] = time.time) -> None:
        self.file, self.window, self.clock = file, window, clock
        with closing(self.connect()) as db:
            db.execute("PRAGMA journal_mode = WAL")
            db.executescript(TABLES + REPLAYS_TABLE)

    def connect(self) -> sqlite3.Connection:
        # timeout is how long BEGIN IMMEDIATE waits for the write lock.
        db = sqlite3.connect(self.file, timeout=10, isolation_level=None)
        db.execute("PRAGMA synchronous = FULL")  # on disk before the answer
        return db

    def once(self, request: Request, action: Action) -> Response:
        """Return what the key holds, or commit the action with the key.

        No crash or hang-up can then leave one without the other.
        """
        # Rule 6: "with db" commits at its end, or undoes all on an exception.
        with closing(self.connect()) as db, db:
            # Rule 5: a rival waits here until the winner has committed.
            # After a plain BEGIN, two rivals both read, and the second to
            # write fails with "database is locked" however long it may wait.
            # PostgreSQL: keep its default, READ COMMITTED, and in place of
            # this line lock the client and key:
            #   SELECT pg_advisory_xact_lock(hashtext(%s), hashtext(%s))
            db.execute("BEGIN IMMEDIATE")
            now_ms = int(self.clock() * 1000)

            # This comes before validation, since a retry is owed its answer
            # whatever has changed. It does not find another client's key
            # (rule 4), or an expired one (rule 7).
            held = db.execute(
                "SELECT endpoint, hash, status, body FROM replays"
                " WHERE client = ? AND key = ? AND expires_ms > ?",
                (request.client, request.key, now_ms)).fetchone()
            if held:
                endpoint, fingerprint, status, body = held
                if endpoint != request.endpoint:  # rule 3
                    raise Refusal(422, "idempotency_endpoint_mismatch")
                if fingerprint != request.hash:  # rule 2
                    raise Refusal(422, "idempotency_payload_mismatch")
                return Response(status, body, replayed=True)  # rule 1

            response = action(db, request)
            # On a busy PostgreSQL, delete only this key's row here, and the
            # others in a background job.
            db.execute("DELETE FROM replays WHERE expires_ms <= ?", (now_ms,))
            # Should a rival ever get this far, the primary key fails it, and
            # its work is undone.
            db.execute(
                "INSERT INTO replays VALUES (?, ?, ?, ?, ?, ?, ?)",
                (request.client, request.key, request.endpoint, request.hash,
                 response.status, response.body,
                 now_ms + int(self.window * 1000)))
            return response


class Server(ThreadingHTTPServer):
    request_queue_size = 128  # the default, 5, drops connections in a race

    def __init__(self, port: int, keys: Keys) -> None:
        super().__init__(("127.0.0.1", port), Handler)
        self.keys = keys


class Handler(BaseHTTPRequestHandler):
    server: Server
    timeout = 10  # seconds, for a client that stalls

    def do_POST(self) -> None:
        try:
            request = self.read_request()
            response = self.server.keys.once(request, ROUTES[request.endpoint])
        except Refusal as refusal:
            response = refusal.response
        except Exception:
            traceback.print_exc()
            response = Response(
                500, '{"error": "send the request again, with the same key"}')
        body = response.body.encode()
        self.send_response(response.status)
        if response.replayed:
            self.send_header("Idempotent-Replayed", "true")
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def read_request(self) -> Request:
        length = self.headers.get("Content-Length", "")
        if not re.fullmatch(r"[0-9]{1,5}", length) or int(length) > 64 * 1024:
            raise Refusal(400, "send a Content-Length of at most 64 KiB")
        body = self.rfile.read(int(length))
        if len(body) < int(length):
            raise Refusal(400, "the body ends early")
        endpoint = self.command + " " + self.path.partition("?")[0]
        if endpoint not in ROUTES:
            raise Refusal(404, "there is no such endpoint")
        client = authenticate(self.headers.get("Authorization", ""))
        key = self.headers.get("Idempotency-Key", "").strip(" \t")
        if key.startswith('"'):  # "abc" and abc are one key
            quoted = re.fullmatch(r'"((?:[^"\\]|\\["\\])*)"', key)
            key = re.sub(r"\\(.)", r"\1", quoted[1]) if quoted else ""
        if not re.fullmatch(r"[ -~]{1,255}", key):
            raise Refusal(400, "send an Idempotency-Key of 1 to 255 printable"
                               " ASCII characters")
        try:
            return Request(client, key, endpoint, canonical(body))
        except (ValueError, RecursionError) as error:
            raise Refusal(400, f"bad JSON: {error}") from error


# ---- The fingerprint ----

class Number(str):
    """A number as it was written. A float would merge different numbers."""


def canonical(body: bytes) -> bytes:
    """Give every spelling of a payload one form.

    It is RFC 8785, except that null members are dropped and numbers keep all
    their digits.
    """
    value = json.loads(body.decode().strip(" \t\r\n") or "{}",
                       parse_int=Number, parse_float=Number,
                       object_pairs_hook=without_repeats)
    if not isinstance(value, dict):
        raise ValueError("the top level must be an object")
    return canonical_value(value, 1).encode()  # refuses a lone surrogate


def without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    members = dict(pairs)
    if len(members) < len(pairs):
        raise ValueError("a name is repeated")
    return members


def canonical_value(value: object, depth: int) -> str:
    if isinstance(value, (dict, list)) and depth > 32:
        raise ValueError("nested deeper than 32 levels")
    if isinstance(value, dict):
        names = sorted(value, key=lambda name: str(name).encode("utf-16-be"))
        return "{" + ",".join(
            json.dumps(name, ensure_ascii=False) + ":"
            + canonical_value(value[name], depth + 1)
            for name in names if value[name] is not None) + "}"
    if isinstance(value, list):
        items = (canonical_value(item, depth + 1) for item in value)
        return "[" + ",".join(items) + "]"
    if isinstance(value, Number):
        return canonical_number(value)
    return json.dumps(value, ensure_ascii=False, allow_nan=False)


def canonical_number(number: str) -> str:
    sign = "-" if number.startswith("-") else ""
    mantissa, _, exponent = number.lstrip("-").lower().partition("e")
    whole, _, fraction = mantissa.partition(".")
    digits = (whole + fraction).lstrip("0")
    if not digits:
        return "0"
    # The value is d.ddd * 10**power. JSON sets no limit on an exponent, but
    # int() refuses more than 4300 digits.
    exact = decimal.Context(prec=decimal.MAX_PREC, Emax=decimal.MAX_EMAX)
    power = exact.add(decimal.Decimal(exponent or 0),
                      len(digits) - len(fraction) - 1)
    digits = digits.rstrip("0")
    if not -6 <= power <= 20:
        return f"{sign}{digits[0]}.{digits[1:]}".rstrip(".") + f"e{power:+f}"
    point = int(power) + 1
    if point <= 0:
        return f"{sign}0.{'0' * -point}{digits}"
    if point < len(digits):
        return f"{sign}{digits[:point]}.{digits[point:]}"
    return sign + digits.ljust(point, "0")


if __name__ == "__main__":
    main()
