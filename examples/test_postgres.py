"""What orderd check cannot see from outside, on every example.

.ci/examples runs this. It gives a PostgreSQL server, and in EXAMPLE a command
that takes --db, with {port} where the port goes.
"""
import http.client
import os
import shlex
import signal
import socket
import subprocess
import time
import unittest
import uuid
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import NamedTuple

import psycopg

PARCEL = '{"grams":5}'
CONNECTIONS = ("pg_stat_activity WHERE datname = current_database()"
               " AND pid <> pg_backend_pid()")


class Answer(NamedTuple):
    status: int
    location: str | None
    body: bytes


def wait_until(holds: Callable[[], object]) -> None:
    deadline = time.monotonic() + 60
    while not holds():
        assert time.monotonic() < deadline, "waited for a minute"
        time.sleep(0.01)


class Instance:
    def __init__(self, url: str) -> None:
        # Bound but not listening, this keeps the port for the example.
        self.reserved = socket.socket()
        self.reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self.reserved.bind(("127.0.0.1", 0))
        self.port: int = self.reserved.getsockname()[1]
        command = os.environ["EXAMPLE"].replace("{port}", str(self.port))
        self.process = subprocess.Popen(shlex.split(command) + ["--db", url])

    def listens(self) -> bool:
        assert self.process.poll() is None, "the example has ended"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def post(self, key: str = "k", body: str = PARCEL, path: str = "/parcels",
             client: str = "alice") -> Answer:
        conn = http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)
        with closing(conn):
            conn.request("POST", path, body, {
                "Authorization": "Bearer " + client, "Idempotency-Key": key})
            got = conn.getresponse()
            return Answer(got.status, got.getheader("Location"), got.read())


class ExampleTest(unittest.TestCase):
    def setUp(self) -> None:
        server, name = os.environ["ORDERD_TEST_POSTGRES"], uuid.uuid4().hex
        with psycopg.connect(server, autocommit=True) as admin:
            admin.execute(f'CREATE DATABASE "{name}"')
        self.url = server.replace("/postgres?", f"/{name}?")
        self.db = psycopg.connect(self.url, autocommit=True)
        self.addCleanup(self.db.close)
        self.background = ThreadPoolExecutor(40)
        self.addCleanup(self.background.shutdown)
        # Together, so that they race to create the tables.
        self.a, self.b = self.start(), self.start()
        wait_until(lambda: self.a.listens() and self.b.listens())

    def start(self) -> Instance:
        instance = Instance(self.url)
        self.addCleanup(instance.reserved.close)
        self.addCleanup(instance.process.wait)
        self.addCleanup(instance.process.kill)
        return instance

    def count(self, rows: str) -> int:
        return self.db.execute("SELECT FROM " + rows).rowcount

    def before_storing_a_key(self, do: str) -> None:
        self.db.execute(
            "CREATE OR REPLACE FUNCTION f() RETURNS trigger LANGUAGE plpgsql"
            f" AS $$ BEGIN {do}; RETURN NEW; END $$;"
            "CREATE OR REPLACE TRIGGER t BEFORE INSERT ON replays"
            " FOR EACH ROW EXECUTE FUNCTION f()")

    def hold_requests(self) -> Callable[[], object]:
        """Stop key k at its last statement until the result is called."""
        self.db.execute("CREATE TABLE gate ()")
        self.before_storing_a_key(
            "WHILE NEW.key = 'k' AND NOT EXISTS (SELECT FROM gate) LOOP"
            " PERFORM pg_sleep(0.01); END LOOP")
        return lambda: self.db.execute("INSERT INTO gate DEFAULT VALUES")

    def one_is_held(self) -> int:
        return self.count(CONNECTIONS + " AND wait_event = 'PgSleep'")

    def test_a_replay_has_the_location(self) -> None:
        for path, body in [("/parcels", PARCEL),
                           ("/pickups", '{"address":"Dock 4"}')]:
            first = self.a.post(path, body, path)
            self.assertEqual(first[:2], (201, path + "/1"))
            self.assertEqual(self.b.post(path, body, path), first)

    def test_an_action_gets_the_paths_parameters(self) -> None:
        self.a.post("one")
        self.a.post("two")
        for id in ["3", "two", "%00", "%ff", "9" * 30]:
            got = self.a.post("k", "", f"/parcels/{id}/returns")
            self.assertEqual(got.status, 404, id)
        first = self.a.post("k", "", "/parcels/%32/returns")
        self.assertEqual(first[:2], (201, "/returns/1"))
        self.assertEqual(self.b.post("k", "", "/parcels/%32/returns"), first)
        other = self.b.post("k", "", "/parcels/1/returns")
        self.assertEqual(other.status, 422)
        self.assertEqual(self.count("returns WHERE parcel = 2"), 1)
        self.assertEqual(self.count("returns"), 1)

    def test_what_postgresql_cannot_store_is_refused(self) -> None:
        got = self.a.post("k", r'{"address":"a\u0000"}', "/pickups")
        self.assertEqual(got.status, 400)
        for client in ["\xff", os.urandom(3000).hex()]:
            self.assertEqual(self.a.post(client=client).status, 401)
        # Only its hash is stored.
        got = self.a.post("k", r'{"grams":5,"note":"\u0000"}')
        self.assertEqual(got.status, 201)

    def test_bad_input_is_refused(self) -> None:
        for key in ["", '"k', '""', r'"\x41"', "é", "k" * 256]:
            self.assertEqual(self.a.post(key).status, 400, key)
        many = "9" * 60_000
        for grams in [many, "1e" + many, "1e-" + many, "1.5", '"5"', "true",
                      "[" * 30_000 + "]" * 30_000]:
            got = self.a.post(body='{"grams":' + grams + "}")
            self.assertEqual(got.status, 400, grams[:9])
        self.assertEqual(self.count("parcels"), 0)
        self.assertEqual(self.a.post(r'"a\"\\"'), self.a.post('a"\\'))

    def test_a_parcel_whose_key_cannot_be_stored_is_undone(self) -> None:
        self.before_storing_a_key("RAISE 'on purpose'")
        self.assertEqual(self.a.post().status, 500)
        self.assertEqual(self.count("parcels"), 0)

    def test_the_default_isolation_does_not_matter(self) -> None:
        self.url += "&options=-cdefault_transaction_isolation%3Dserializable"
        strict = self.start()
        wait_until(strict.listens)
        self.before_storing_a_key(
            "ASSERT current_setting('transaction_isolation')"
            " = 'read committed'")
        self.assertEqual(strict.post().status, 201)

    def test_retries_of_a_slow_request_do_not_stall_other_keys(self) -> None:
        release = self.hold_requests()
        self.addCleanup(release)
        slow = self.background.submit(self.a.post)
        wait_until(self.one_is_held)
        retries = [self.background.submit(self.a.post) for _ in range(30)]
        while not all(retry.done() for retry in retries):
            self.assertEqual(self.a.post(uuid.uuid4().hex).status, 201)
            # A retry that waited in the database would keep its connection.
            self.assertEqual(
                self.count(CONNECTIONS + " AND wait_event = 'advisory'"), 0)
        self.assertEqual({retry.result().status for retry in retries}, {503})
        release()
        self.assertEqual(slow.result().status, 201)
        self.assertEqual(self.b.post(), slow.result())
        self.assertEqual(self.count("parcels"), self.count("replays"))

    def test_a_request_does_not_wait_for_a_lock_for_ever(self) -> None:
        with self.db.transaction():
            self.db.execute("LOCK parcels")
            self.assertEqual(self.a.post().status, 500)
        self.assertEqual(self.a.post().status, 201)

    def test_an_instance_that_hangs_loses_its_key_and_lives_on(self) -> None:
        release = self.hold_requests()
        frozen = self.background.submit(self.a.post)
        wait_until(self.one_is_held)
        self.a.process.send_signal(signal.SIGSTOP)
        release()
        wait_until(lambda: self.b.post().status == 201)
        self.a.process.send_signal(signal.SIGCONT)
        self.assertEqual(frozen.result().status, 500)
        self.assertEqual(self.a.post(), self.b.post())
        self.assertEqual(self.count("parcels"), 1)

    def test_an_instance_outlives_its_connections(self) -> None:
        first = self.a.post()
        self.db.execute(
            "SELECT pg_terminate_backend(pid, 60000) FROM " + CONNECTIONS)
        wait_until(lambda: self.a.post() == first)

    def test_only_expired_keys_are_swept(self) -> None:
        self.a.post("old")
        self.db.execute("UPDATE replays SET expires_ms = 0")
        self.a.post("new")
        self.start()
        wait_until(lambda: self.count("replays WHERE key = 'old'") == 0)
        self.assertEqual(self.count("replays"), 1)
