"""A parcel service whose POSTs are safe to retry.

The first part is the application, for you to replace. The rest is the
pattern, for you to keep. The comments cite the rules in docs/guarantees.md.
It needs Python 3.10 or later, and for PostgreSQL, psycopg 3 with its pool.
"""
from __future__ import annotations

import argparse
import decimal
import hashlib
import json
import re
import sqlite3
import threading
import time
import traceback
import urllib.parse
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, Protocol

# ---- The application ----

TABLES = """
CREATE TABLE IF NOT EXISTS parcels (
    id INTEGER PRIMARY KEY, client TEXT NOT NULL, grams INTEGER NOT NULL);
CREATE TABLE IF NOT EXISTS returns (
    id INTEGER PRIMARY KEY, parcel BIGINT NOT NULL);
CREATE TABLE IF NOT EXISTS pickups (
    id INTEGER PRIMARY KEY, client TEXT NOT NULL, address TEXT NOT NULL);
"""


def authenticate(authorization: str) -> str:
    """Take the token for the client's name. Put your own check here."""
    scheme, _, client = authorization.partition(" ")
    if scheme != "Bearer" or not re.fullmatch(r"[!-~]{1,255}", client):
        raise Refusal(401, "send Authorization: Bearer NAME")
    return client


def send_parcel(sql: SQL, request: Request) -> Response:
    grams = json.loads(request.payload).get("grams")
    if type(grams) is not int or not 1 <= grams <= 30_000:
        raise Refusal(400, "grams must be a whole number from 1 to 30000")
    [(id,)] = sql("INSERT INTO parcels (client, grams) VALUES (%s, %s)"
                  " RETURNING id", request.client, grams)
    return Response(201, json.dumps({"id": id, "grams": grams}),
                    f"/parcels/{id}")


def return_parcel(sql: SQL, request: Request) -> Response:
    parcel = request.params["id"]
    if not re.fullmatch(r"[0-9]{1,18}", parcel):
        raise Refusal(404, "there is no such parcel")
    rows = sql("INSERT INTO returns (parcel) SELECT id FROM parcels"
               " WHERE id = %s AND client = %s RETURNING id",
               int(parcel), request.client)
    if not rows:
        raise Refusal(404, "there is no such parcel")
    [(id,)] = rows
    return Response(201, json.dumps({"id": id}), f"/returns/{id}")


def book_pickup(sql: SQL, request: Request) -> Response:
    address = json.loads(request.payload).get("address")
    # PostgreSQL's text cannot hold U+0000.
    if not isinstance(address, str) or not address or "\0" in address:
        raise Refusal(
            400, "address must be a string, not empty, and without U+0000")
    [(id,)] = sql("INSERT INTO pickups (client, address) VALUES (%s, %s)"
                  " RETURNING id", request.client, address)
    return Response(201, json.dumps({"id": id}), f"/pickups/{id}")


ROUTES = {
    "POST /parcels": send_parcel,
    "POST /parcels/{id}/returns": return_parcel,
    "POST /pickups": book_pickup,
}


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--port", type=int, default=8081)
    parser.add_argument("--db", default="parcels.db",
                        help="an SQLite file, or a postgres:// URL")
    parser.add_argument("--window", type=float, default=24 * 3600,
                        help="how many seconds a key lasts")
    args = parser.parse_args()
    keys = Keys(open_database(args.db, TABLES), args.window)
    threading.Thread(target=keys.sweep, daemon=True).start()
    Server(args.port, keys, ROUTES).serve_forever()


# ---- The database: keep one of the two ----

def open_database(name: str, tables: str) -> SQLite | PostgreSQL:
    return PostgreSQL(name, tables) if "://" in name else SQLite(name, tables)


class SQL(Protocol):
    """Runs a statement in a transaction, and returns its rows."""

    def __call__(self, text: str, *values: object) -> list[Any]: ...


class SQLite:
    def __init__(self, file: str, tables: str) -> None:
        self.file = file
        with closing(sqlite3.connect(file, timeout=10)) as db:
            db.execute("PRAGMA journal_mode = WAL")
            db.executescript(tables + REPLAYS_TABLE)

    @contextmanager
    def transaction(self) -> Iterator[SQL]:
        """Commit at the end, or undo all on an exception."""
        # timeout is how long BEGIN IMMEDIATE waits for the write lock.
        db = sqlite3.connect(self.file, timeout=10, isolation_level=None)

        def sql(text: str, *values: object) -> list[Any]:
            return db.execute(text.replace("%s", "?"), values).fetchall()

        with closing(db), db:
            sql("PRAGMA synchronous = FULL")  # on disk before the answer
            # After a plain BEGIN, two rivals both read, and the second to
            # write fails with "database is locked" however long it may wait.
            sql("BEGIN IMMEDIATE")
            yield sql

    def lock(self, sql: SQL, request: Request) -> bool:
        return True  # BEGIN IMMEDIATE has taken every key


class PostgreSQL:
    def __init__(self, url: str, tables: str) -> None:
        import psycopg
        import psycopg_pool
        with psycopg.connect(url) as db:
            # This lock is for instances that start at the same moment.
            db.execute("SELECT pg_advisory_xact_lock(0)")
            db.execute((tables + REPLAYS_TABLE).replace(
                "INTEGER PRIMARY KEY",
                "BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY"))
        self.pool = psycopg_pool.ConnectionPool(
            url, max_size=10, open=True, kwargs={"autocommit": True})

    @contextmanager
    def transaction(self) -> Iterator[SQL]:
        """Commit at the end, or undo all on an exception."""
        def sql(text: str, *values: object) -> list[Any]:
            cursor = db.execute(text, values or None)
            return cursor.fetchall() if cursor.description else []

        # Under autocommit, only db.transaction() makes a lock outlast its
        # statement, and an object commit with its key.
        with self.pool.connection() as db, db.transaction():
            sql("""
                -- To see what the key's last holder wrote.
                SET TRANSACTION ISOLATION LEVEL READ COMMITTED;
                -- For the rows that an action needs.
                SET LOCAL lock_timeout = '5s';
                -- Frees the key if this machine hangs.
                SET LOCAL idle_in_transaction_session_timeout = '10s'""")
            yield sql

    def lock(self, sql: SQL, request: Request) -> bool:
        """Get the key until the transaction ends, unless a rival has it."""
        [(got,)] = sql(
            "SELECT pg_try_advisory_xact_lock(hashtext(%s), hashtext(%s))",
            request.client, request.key)
        return bool(got)


# ---- The pattern ----

REPLAYS_TABLE = """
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
CREATE INDEX IF NOT EXISTS replays_by_expiry ON replays (expires_ms);
"""


@dataclass(frozen=True)
class Request:
    client: str
    key: str
    endpoint: str  # the method and path
    payload: bytes  # the body, in canonical form
    params: Mapping[str, str] = field(default_factory=dict)  # from the path

    @property
    def hash(self) -> str:
        return hashlib.sha256(self.payload).hexdigest()


@dataclass(frozen=True)
class Response:
    status: int
    body: str
    location: str = ""
    replayed: bool = False


class Refusal(Exception):
    """An error that the caller is told about. It stores nothing."""

    def __init__(self, status: int, reason: str) -> None:
        self.response = Response(status, json.dumps({"error": reason}))


# An action validates a request and makes its changes, without committing.
# What cannot be rolled back, such as an email, it writes down as a job.
Action = Callable[[SQL, Request], Response]


class Keys:
    """Carries out each keyed request once within a window of seconds."""

    def __init__(self, db: SQLite | PostgreSQL, window: float,
                 clock: Callable[[], float] = time.time) -> None:
        if not window >= 0.001:  # every retry would make a duplicate
            raise ValueError("the window must be at least a millisecond")
        self.db, self.window, self.clock = db, window, clock

    def once(self, request: Request, action: Action) -> Response:
        """Return what the key holds, or commit the action with the key.

        No crash or hang-up can then leave one without the other.
        """
        deadline = time.monotonic() + 5
        while time.monotonic() < deadline:
            with self.db.transaction() as sql:  # rule 6
                if self.db.lock(sql, request):
                    return self.replay_or_act(sql, request, action)
            # Rule 5. Wait without a connection, or the retries of one slow
            # request would use up the pool and stall every key.
            time.sleep(0.025)
        raise Refusal(503, "the key is still in use; send the request again")

    def replay_or_act(self, sql: SQL, request: Request,
                      action: Action) -> Response:
        now_ms = int(self.clock() * 1000)
        # This comes before validation, since a retry is owed its answer
        # whatever has changed. It does not find another client's key
        # (rule 4), or an expired one (rule 7).
        held = sql("SELECT endpoint, hash, status, body, location FROM replays"
                   " WHERE client = %s AND key = %s AND expires_ms > %s",
                   request.client, request.key, now_ms)
        if held:
            [(endpoint, fingerprint, status, body, location)] = held
            if endpoint != request.endpoint:  # rule 3
                raise Refusal(422, "idempotency_endpoint_mismatch")
            if fingerprint != request.hash:  # rule 2
                raise Refusal(422, "idempotency_payload_mismatch")
            return Response(status, body, location, replayed=True)  # rule 1

        response = action(sql, request)
        sql("DELETE FROM replays"
            " WHERE client = %s AND key = %s AND expires_ms <= %s",
            request.client, request.key, now_ms)
        # Should a rival ever get this far, the primary key fails it, and its
        # work is undone.
        sql("INSERT INTO replays VALUES (%s, %s, %s, %s, %s, %s, %s, %s)",
            request.client, request.key, request.endpoint, request.hash,
            response.status, response.location, response.body,
            now_ms + int(self.window * 1000))
        return response

    def sweep(self) -> None:
        """Keep the table from growing.

        In a request, this would make one key wait for another.
        """
        while True:
            try:
                with self.db.transaction() as sql:
                    sql("DELETE FROM replays WHERE expires_ms <= %s",
                        int(self.clock() * 1000))
            except Exception:
                traceback.print_exc()
            time.sleep(60)


class Server(ThreadingHTTPServer):
    request_queue_size = 128  # the default, 5, drops connections in a race

    def __init__(self, port: int, keys: Keys, routes: Mapping[str, Action],
                 handler: type[Handler] | None = None) -> None:
        super().__init__(("127.0.0.1", port), handler or Handler)
        self.keys, self.routes = keys, routes

    def route(self, endpoint: str) -> tuple[Action, dict[str, str]]:
        """Find the action, and the value of each {name} in its route."""
        for route, action in self.routes.items():
            pattern = re.sub(r"\\{(\w+)\\}", r"(?P<\1>[^/]+)",
                             re.escape(route))
            if match := re.fullmatch(pattern, endpoint):
                return action, {name: urllib.parse.unquote(value)
                                for name, value in match.groupdict().items()}
        raise Refusal(404, "there is no such endpoint")


class Handler(BaseHTTPRequestHandler):
    server: Server
    timeout = 10  # seconds, for a client that stalls

    def do_POST(self) -> None:
        self.answer(self.post)

    def post(self) -> Response:
        body = self.read_body()
        endpoint = self.command + " " + self.path.partition("?")[0]
        if not re.fullmatch(r"[ -~]+", endpoint):
            raise Refusal(400, "the path must be percent-encoded")
        action, params = self.server.route(endpoint)
        client = authenticate(self.headers.get("Authorization", ""))
        key = self.read_key()
        try:
            request = Request(client, key, endpoint, canonical(body), params)
        except (ValueError, RecursionError) as error:
            raise Refusal(400, f"bad JSON: {error}") from error
        return self.server.keys.once(request, action)

    def answer(self, respond: Callable[[], Response]) -> None:
        try:
            response = respond()
        except Refusal as refusal:
            response = refusal.response
        except Exception:
            traceback.print_exc()
            response = Response(
                500, '{"error": "send the request again, with the same key"}')
        body = response.body.encode()
        self.send_response(response.status)
        if response.location:
            self.send_header("Location", response.location)
        if response.replayed:
            self.send_header("Idempotent-Replayed", "true")
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def read_body(self) -> bytes:
        length = self.headers.get("Content-Length", "0")
        if "Transfer-Encoding" in self.headers:
            raise Refusal(400, "send a Content-Length, and no chunks")
        if not re.fullmatch(r"[0-9]{1,5}", length) or int(length) > 64 * 1024:
            raise Refusal(400, "send a Content-Length of at most 64 KiB")
        body = self.rfile.read(int(length))
        if len(body) < int(length):
            raise Refusal(400, "the body ends early")
        return body

    def read_key(self) -> str:
        key = self.headers.get("Idempotency-Key", "").strip(" \t")
        if key.startswith('"'):  # "abc" and abc are one key
            quoted = re.fullmatch(r'"((?:[^"\\]|\\["\\])*)"', key)
            key = re.sub(r"\\(.)", r"\1", quoted[1]) if quoted else ""
        if not re.fullmatch(r"[ -~]{1,255}", key):
            raise Refusal(400, "send an Idempotency-Key of 1 to 255 printable"
                               " ASCII characters")
        return key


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
