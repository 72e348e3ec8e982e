"""Places one order, however often it has to be sent.

After a failure, run it again. It saves its key in intent.key, and needs
BASE_URL and TOKEN.
"""
import http.client
import json
import os
import pathlib
import sys
import time
import urllib.error
import urllib.request
import uuid

intent = pathlib.Path("intent.key")
if not (intent.exists() and intent.read_text()):
    with intent.open("w") as f:
        f.write(str(uuid.uuid4()))
        f.flush()
        os.fsync(f.fileno())
key = intent.read_text()

order = {"instrument": "US0378331005", "side": "buy", "amount": "100.00",
         "currency": "EUR", "client_order_id": key}


def send():
    request = urllib.request.Request(
        os.environ["BASE_URL"] + "/orders", json.dumps(order).encode(),
        {"Authorization": "Bearer " + os.environ["TOKEN"],
         "Idempotency-Key": key})
    try:
        with urllib.request.urlopen(request, timeout=10) as answer:
            return answer.status, answer.read().decode()
    except urllib.error.HTTPError as answer:
        return answer.code, answer.read().decode()


for attempt in range(8):
    try:
        status, body = send()
        if status < 300:
            print(status, body)
            intent.unlink()
            sys.exit()
        if status < 500:
            sys.exit("refused: " + body)
    except (OSError, http.client.HTTPException):
        pass  # no answer
    time.sleep(0.25 * 2**attempt)
sys.exit("no result yet; run this again")
