import http.client
import json
import os
import tempfile
import threading
import unittest
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.server import HTTPServer

from payments import TABLES, PaymentsHandler, Worker, pay
from provider import Provider
from server import Keys, PostgreSQL, Server, SQLite

POSTGRES = os.environ.get("ORDERD_TEST_POSTGRES", "")


class OnSQLite(unittest.TestCase):
    def open(self) -> SQLite | PostgreSQL:
        folder = tempfile.TemporaryDirectory()
        self.addCleanup(folder.cleanup)
        return SQLite(folder.name + "/payments.db", TABLES)

    def setUp(self) -> None:
        self.now = 0.0
        self.db = self.open()
        self.provider = Provider(0, lose=1)
        self.server = Server(0, Keys(self.db, 60, lambda: self.now),
                             {"POST /payments": pay}, PaymentsHandler)
        self.serve(self.provider)
        self.serve(self.server)

    def serve(self, server: HTTPServer) -> None:
        self.addCleanup(server.server_close)
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        self.addCleanup(server.shutdown)

    def send(self, path: str, body: str | None = None, key: str = "k",
             client: str = "alice") -> tuple[int, str, str]:
        port = self.server.server_port
        with closing(http.client.HTTPConnection("127.0.0.1", port)) as conn:
            conn.request("POST" if body else "GET", path, body, {
                "Authorization": "Bearer " + client, "Idempotency-Key": key})
            response = conn.getresponse()
            return (response.status, response.getheader("Location", ""),
                    json.load(response).get("status"))

    def pay(self, cents: int = 5, key: str = "k") -> str:
        code, location, status = self.send(
            "/payments", json.dumps({"cents": cents}), key)
        self.assertEqual((code, status), (202, "pending"))
        return location

    def work(self, at: float, window: float = 100) -> None:
        self.now = at
        url = f"http://127.0.0.1:{self.provider.server_port}"
        while Worker(self.db, url, window, lambda: at).step():
            pass

    def want(self, location: str, status: str, charges: int) -> None:
        self.assertEqual((self.send(location), self.provider.charges),
                         ((200, "", status), charges))

    def test_a_lost_answer_is_asked_for_again_and_charges_once(self) -> None:
        payment = self.pay()
        self.want(payment, "pending", 0)
        self.work(at=0)
        self.want(payment, "pending", 1)
        self.work(at=1)
        self.want(payment, "paid", 1)
        self.assertEqual(self.pay(), payment)
        self.work(at=2)
        self.want(payment, "paid", 1)

    def test_an_expired_key_makes_a_new_charge(self) -> None:
        self.pay()
        self.work(at=60)
        second = self.pay()
        self.work(at=60)
        self.want(second, "pending", 2)

    def test_a_declined_payment_is_final(self) -> None:
        payment = self.pay(100_001)
        self.work(at=0)
        self.work(at=1000)
        self.want(payment, "declined", 0)

    def test_no_call_follows_the_providers_window(self) -> None:
        payment = self.pay()
        self.work(at=500)  # the window begins at the first call
        self.provider.keys.clear()
        self.work(at=600)
        self.want(payment, "unknown", 1)

    def test_a_provider_without_keys_is_called_once(self) -> None:
        self.provider.takes_keys, self.provider.lose = False, 2
        payments = [self.pay(key=str(i)) for i in range(20)]
        for at in [0, 1]:
            with ThreadPoolExecutor(8) as pool:
                list(pool.map(self.work, 8 * [at], 8 * [0]))
        statuses = sorted(self.send(payment)[2] for payment in payments)
        self.assertEqual((statuses, self.provider.charges),
                         (10 * ["paid"] + 10 * ["unknown"], 20))

    def test_a_payment_is_hidden_from_other_clients(self) -> None:
        self.assertEqual(self.send(self.pay(), client="bob")[0], 404)


@unittest.skipUnless(POSTGRES, "run under scripts/postgres")
class OnPostgreSQL(OnSQLite):
    def open(self) -> PostgreSQL:
        import psycopg
        schema = "test_" + uuid.uuid4().hex
        with psycopg.connect(POSTGRES) as admin:
            admin.execute("CREATE SCHEMA " + schema)
        db = PostgreSQL(f"{POSTGRES}&options=-csearch_path%3D{schema}", TABLES)
        self.addCleanup(db.pool.close)
        return db
