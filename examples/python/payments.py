"""A keyed endpoint whose work is a call to a provider, such as a charge.

No transaction can undo that call, so the request does not make it. It commits
the intent with the key, and a worker calls until it has an answer.

A retry replays the 202. The status at its Location is one of these:

    pending         No answer yet. Ask again, and do not pay again.
    paid, declined  The provider said so. This is final.
    unknown         A charge may have been made, and another call is not safe.
                    Look it up at the provider, by the payment's id. A missing
                    charge proves nothing while the call may still be running.

The provider's key is made from the payment's id. The client's own key would
not do: another client may use it too, and so may this one after the window.

provider.py is a stand-in that loses every second answer. .ci/examples counts
its charges while this service is raced and killed.
"""
from __future__ import annotations

import argparse
import http.client
import json
import threading
import time
import traceback
import urllib.error
import urllib.request
import uuid
from collections.abc import Callable
from dataclasses import dataclass

from server import (SQL, Handler, Keys, PostgreSQL, Refusal, Request, Response,
                    Server, SQLite, authenticate, open_database)

TABLES = """
CREATE TABLE IF NOT EXISTS payments (
    id       TEXT PRIMARY KEY,
    client   TEXT NOT NULL,
    cents    INTEGER NOT NULL,
    status   TEXT NOT NULL DEFAULT 'pending', -- then paid, declined or unknown
    calls    INTEGER NOT NULL DEFAULT 0,
    first_ms BIGINT,                          -- when the first call began
    due_ms   BIGINT NOT NULL DEFAULT 0);      -- when the next one may
CREATE INDEX IF NOT EXISTS payments_due ON payments (due_ms)
    WHERE status = 'pending';
"""


def pay(sql: SQL, request: Request) -> Response:
    cents = json.loads(request.payload).get("cents")
    if type(cents) is not int or not 1 <= cents <= 1_000_000:
        raise Refusal(400, "cents must be a whole number from 1 to 1000000")
    # The id becomes the provider's key. A counter would not do: it starts
    # again in another database, or after a restore.
    id = str(uuid.uuid4())
    sql("INSERT INTO payments (id, client, cents) VALUES (%s, %s, %s)",
        id, request.client, cents)
    return Response(202, json.dumps({"id": id, "status": "pending"}),
                    f"/payments/{id}")


class PaymentsHandler(Handler):
    """A retry replays the 202. How the payment ended is at its Location."""

    def do_GET(self) -> None:
        self.answer(self.get)

    def get(self) -> Response:
        client = authenticate(self.headers.get("Authorization", ""))
        id = self.path.removeprefix("/payments/")
        with self.server.keys.db.transaction() as sql:
            found = id.isprintable() and sql(
                "SELECT status FROM payments WHERE id = %s AND client = %s",
                id, client)
        if not found:
            raise Refusal(404, "there is no such payment")
        return Response(200, json.dumps({"id": id, "status": found[0][0]}))


@dataclass(frozen=True)
class Worker:
    """Any number of these may run, in any number of processes."""

    db: SQLite | PostgreSQL
    provider: str
    provider_window: float  # seconds in which a second call is safe
    clock: Callable[[], float] = time.time

    def run(self) -> None:
        while True:
            try:
                if not self.step():
                    time.sleep(0.1)
            except Exception:
                traceback.print_exc()
                time.sleep(1)

    def step(self) -> bool:
        """Work on the payment that is due, if there is one."""
        now_ms = int(self.clock() * 1000)
        # The call is written down before it is made, with the time of the
        # next. So a crash needs no more care than a lost answer.
        with self.db.transaction() as sql:
            due = sql("SELECT id, cents, calls, first_ms FROM payments"
                      " WHERE status = 'pending' AND due_ms <= %s"
                      " ORDER BY due_ms LIMIT 1", now_ms)
            if not due:
                return False
            [(id, cents, calls, first_ms)] = due
            if calls and now_ms - first_ms >= self.provider_window * 1000:
                # The provider would take another call for another charge.
                sql("UPDATE payments SET status = 'unknown'"
                    " WHERE id = %s AND status = 'pending'", id)
                return True
            if not sql("UPDATE payments SET calls = calls + 1, due_ms = %s,"
                       " first_ms = coalesce(first_ms, %s)"
                       " WHERE id = %s AND calls = %s RETURNING id",
                       now_ms + 1000 * min(2 ** calls, 60), now_ms, id, calls):
                return True  # another worker was quicker
        if status := self.charge(id, cents):
            with self.db.transaction() as sql:
                sql("UPDATE payments SET status = %s WHERE id = %s",
                    status, id)
        return True

    def charge(self, id: str, cents: int) -> str | None:
        """Return the provider's decision, or None if it gave none."""
        call = urllib.request.Request(
            self.provider + "/charges",
            json.dumps({"reference": id, "cents": cents}).encode(),
            {"Idempotency-Key": f"charge-{id}",
             "Content-Type": "application/json"})
        try:
            with urllib.request.urlopen(call, timeout=10) as answer:
                # Only the provider's own word counts, not any 2xx.
                return "paid" if json.load(answer)["paid"] is True else None
        except (OSError, http.client.HTTPException) as error:
            if isinstance(error, urllib.error.HTTPError) and error.code == 402:
                return "declined"
            print(f"payment {id}: {error}", flush=True)
            return None  # the charge may have been made


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--port", type=int, default=8081)
    parser.add_argument("--db", default="payments.db",
                        help="an SQLite file, or a postgres:// URL")
    parser.add_argument("--window", type=float, default=24 * 3600,
                        help="how many seconds a key lasts")
    parser.add_argument("--provider", default="http://127.0.0.1:8090")
    parser.add_argument("--provider-window", type=float, default=23 * 3600,
                        help="seconds: safely less than the provider keeps a"
                             " key, or 0 if it takes none")
    args = parser.parse_args()
    db = open_database(args.db, TABLES)
    keys = Keys(db, args.window)
    worker = Worker(db, args.provider, args.provider_window)
    server = Server(args.port, keys, {"POST /payments": pay}, PaymentsHandler)
    for job in [keys.sweep] + 4 * [worker.run]:
        threading.Thread(target=job, daemon=True).start()
    server.serve_forever()


if __name__ == "__main__":
    main()
