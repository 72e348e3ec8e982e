import base64
import http.client
import json
import tempfile
import threading
import unittest
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

from server import ROUTES, TABLES, Keys, Request, Server, SQLite, canonical


class FingerprintTest(unittest.TestCase):
    def test_it_agrees_with_every_case(self) -> None:
        file = Path(__file__).parent.parent / "fingerprint-cases.json"
        cases = json.loads(file.read_bytes())
        self.assertTrue(cases)
        for case in cases:
            with self.subTest(case["name"]):
                body = (case["body"].encode() if "body" in case
                        else base64.b64decode(case["body_base64"]))
                if "refused" in case:
                    self.assertRaises(ValueError, canonical, body)
                    continue
                request = Request("", "", "", canonical(body))
                self.assertEqual(request.payload.decode(), case["canonical"])
                self.assertEqual(request.hash, case["hash"])

    def test_huge_numbers_keep_every_digit(self) -> None:
        nines, zeros = "9" * 30_000, "0" * 30_000
        body = f'{{"a":[{nines},10e{nines},0.1e-{nines}]}}'
        self.assertEqual(
            canonical(body.encode()).decode(),
            f'{{"a":[9.{nines[1:]}e+29999,1e+1{zeros},1e-1{zeros}]}}')


class ServiceTest(unittest.TestCase):
    def setUp(self) -> None:
        folder = tempfile.TemporaryDirectory()
        self.addCleanup(folder.cleanup)
        self.now = 0.0
        self.db = SQLite(folder.name + "/parcels.db", TABLES)
        self.server = Server(0, Keys(self.db, 60, lambda: self.now), ROUTES)
        self.addCleanup(self.server.server_close)
        threading.Thread(target=self.server.serve_forever, args=[0.01]).start()
        self.addCleanup(self.server.shutdown)

    def want(self, answer: str, body: str, key: str = "k",
             client: str = "alice", path: str = "/parcels") -> None:
        port = self.server.server_port
        with closing(http.client.HTTPConnection("127.0.0.1", port)) as conn:
            conn.request("POST", path, body, {
                "Authorization": "Bearer " + client, "Idempotency-Key": key})
            response = conn.getresponse()
            got = f"{response.status} {response.read().decode()}"
        self.assertEqual(got[:len(answer)], answer)

    def want_parcels(self, count: int) -> None:
        with self.db.transaction() as sql:
            self.assertEqual(sql("SELECT count(*) FROM parcels"), [(count,)])

    def test_a_key_holds_one_request_of_one_client_for_a_window(self) -> None:
        first = '201 {"id": 1, "grams": 5}'
        self.want("400", '{"grams":0}')
        self.want(first, '{"grams":5}')
        self.want('422 {"error": "idempotency_payload', '{"grams":0}')
        self.want('422 {"error": "idempotency_endpoint',
                  '{"address":"Dock 4"}', path="/pickups")
        self.want('201 {"id": 2,', '{"grams":5}', client="bob")
        self.now = 59.5
        self.want(first, '{"note":null, "grams":5.0}', key='"k"')
        self.now = 60
        self.want('201 {"id": 3,', '{"grams":6}')
        self.want_parcels(3)

    def test_rivals_all_get_the_winners_response(self) -> None:
        with ThreadPoolExecutor(16) as pool:
            rivals = [pool.submit(self.want, '201 {"id": 1,', '{"grams":5}')
                      for _ in range(16)]
        for rival in rivals:
            rival.result()
        self.want_parcels(1)

    def test_a_parcel_whose_key_cannot_be_stored_is_undone(self) -> None:
        with self.db.transaction() as sql:
            sql("CREATE TRIGGER fail BEFORE INSERT ON replays"
                " BEGIN SELECT RAISE(ABORT, 'on purpose'); END")
        self.want("500", '{"grams":5}')
        self.want_parcels(0)

    def test_bad_input_is_refused(self) -> None:
        for key in ["", '"k', '""', "é", "k" * 256]:
            self.want("400", '{"grams":5}', key=key)
        many = "9" * 60_000
        for grams in [many, "1e" + many, "1e-" + many, "1.5", '"5"', "true",
                      "[" * 60_000]:
            self.want("400", '{"grams":' + grams + "}")
        self.want("404", '{"grams":5}', path="/letters")
        self.want("401", '{"grams":5}', client="")
        self.want_parcels(0)
