"""A stand-in for a payment provider that loses answers, for payments.py.

POST /charges charges once for each key, and declines more than 100000 cents.
GET /count says how many charges there are. It keeps them in memory.
"""
from __future__ import annotations

import argparse
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Provider(ThreadingHTTPServer):
    request_queue_size = 128

    def __init__(self, port: int, lose: int, takes_keys: bool = True) -> None:
        super().__init__(("127.0.0.1", port), Handler)
        self.lose, self.takes_keys = lose, takes_keys
        self.lock = threading.Lock()
        self.keys: set[str] = set()
        self.charges = 0


class Handler(BaseHTTPRequestHandler):
    server: Provider

    def do_GET(self) -> None:
        self.answer(200, str(self.server.charges))

    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers["Content-Length"]))
        if json.loads(body)["cents"] > 100_000:
            return self.answer(402, '{"paid": false}')
        provider, key = self.server, self.headers.get("Idempotency-Key")
        with provider.lock:
            if key not in provider.keys:
                provider.charges += 1
                if key and provider.takes_keys:
                    provider.keys.add(key)
                if provider.charges % provider.lose == 0:
                    return  # charged, and hangs up without a word
        self.answer(200, '{"paid": true}')

    def answer(self, status: int, body: str) -> None:
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body.encode())


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--port", type=int, default=8090)
    parser.add_argument("--lose", type=int, default=2, metavar="N",
                        help="lose the answer to every Nth new charge")
    args = parser.parse_args()
    if args.lose < 1:
        parser.error("--lose must be 1 or more")
    Provider(args.port, args.lose).serve_forever()
