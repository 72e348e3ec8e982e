"""Reads the feed, and records each new order exactly once in reader.db.

It stops when it has caught up. After a failure, run it again. It needs
BASE_URL, and an operator's token in TOKEN.
"""
import json
import os
import sqlite3
import urllib.parse
import urllib.request

db = sqlite3.connect("reader.db")
db.executescript("""
    CREATE TABLE IF NOT EXISTS position (id INTEGER PRIMARY KEY, cursor TEXT);
    CREATE TABLE IF NOT EXISTS work (
        order_id TEXT, amount TEXT, quantity TEXT, currency TEXT);
    INSERT OR IGNORE INTO position VALUES (1, '');
""")
while True:
    (cursor,) = db.execute("SELECT cursor FROM position").fetchone()
    query = urllib.parse.urlencode({"cursor": cursor, "wait": 1})
    request = urllib.request.Request(
        f"{os.environ['BASE_URL']}/admin/events?{query}",
        headers={"Authorization": "Bearer " + os.environ["TOKEN"]})
    with urllib.request.urlopen(request, timeout=40) as answer:
        # Numbers stay text, since metadata may hold any number.
        page = json.load(answer, parse_int=str, parse_float=str)
    with db:  # the work and the cursor commit together
        for event in page["data"]:
            if event["type"] == "order.created":
                order = event["data"]
                db.execute("INSERT INTO work VALUES (?, ?, ?, ?)",
                           (order["id"], order.get("amount"),
                            order.get("quantity"), order["currency"]))
        db.execute("UPDATE position SET cursor = ?", (page["next"],))
    if not page["data"]:
        break
print(db.execute("SELECT count(*) FROM work").fetchone()[0], "orders")
