"""Receives webhooks, and records each new order exactly once in hq.db.

It needs Python 3.9 or later. Before you start it, write secrets.json with the
path of each sender's URL and its secret: {"/north": "whsec_..."}. That
sender's destination is then http://127.0.0.1:9000/north, with
--expect 'accepted {id}'. PORT sets another port. Beyond one machine, put a
proxy with TLS in front of it.
"""
import base64
import contextlib
import hmac
import http.server
import json
import os
import sqlite3
import time

with open("secrets.json") as file:
    secrets = json.load(file)
sqlite3.connect("hq.db").executescript("""
    CREATE TABLE IF NOT EXISTS seen (event_id TEXT PRIMARY KEY);
    CREATE TABLE IF NOT EXISTS work (sender TEXT, order_id TEXT);
""")


def genuine(secret, headers, body):
    key = base64.b64decode(secret.removeprefix("whsec_"))
    timestamp = headers["webhook-timestamp"]
    signed = f"{headers['webhook-id']}.{timestamp}.".encode() + body
    want = b"v1," + base64.b64encode(hmac.digest(key, signed, "sha256"))
    given = headers.get("webhook-signature", "").encode().split()
    if not any(hmac.compare_digest(want, signature) for signature in given):
        return False
    return abs(time.time() - int(timestamp)) < 300


class Receiver(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        length = int(self.headers.get("Content-Length", 0))
        body = self.rfile.read(max(0, min(length, 1 << 20)))
        secret = secrets.get(self.path)
        if not secret or not genuine(secret, self.headers, body):
            return self.answer(401)
        # Numbers stay text, since metadata may hold any number.
        event = json.loads(body, parse_int=str, parse_float=str)
        # The event's id and the work commit together, before the answer.
        with contextlib.closing(sqlite3.connect("hq.db")) as db, db:
            new = db.execute("INSERT OR IGNORE INTO seen VALUES (?)",
                             (event["id"],)).rowcount
            if new and event["type"] == "order.created":
                db.execute("INSERT INTO work VALUES (?, ?)",
                           (self.path, event["data"]["id"]))
        self.answer(200, "accepted " + event["id"])

    def answer(self, status, text=""):
        self.send_response(status)
        self.end_headers()
        self.wfile.write(text.encode())


class Server(http.server.ThreadingHTTPServer):
    request_queue_size = 128  # orderd sends up to 32 at once


server = Server(("127.0.0.1", int(os.environ.get("PORT", 9000))), Receiver)
print("listening on", server.server_port, flush=True)
server.serve_forever()
