-- From format 1 to format 2. The root's schema.sql gives the tables' reasons.
--
-- Orders and withdrawals are rebuilt because a WITHOUT ROWID table spills a row
-- of 1 KB onto a page of its own. Indexes are made before the rows are copied,
-- so that nothing is sorted in memory.

ALTER TABLE orders RENAME TO old_orders;
DROP INDEX orders_by_client;
CREATE TABLE orders (
    id              TEXT    NOT NULL PRIMARY KEY,
    client_id       INTEGER NOT NULL,
    status          TEXT    NOT NULL,
    reason          TEXT    NOT NULL,
    created_at      INTEGER NOT NULL,
    updated_at      INTEGER NOT NULL,
    clock_offset    INTEGER NOT NULL,
    client_order_id TEXT    NOT NULL,
    instrument      TEXT    NOT NULL,
    side            TEXT    NOT NULL,
    amount          TEXT    NOT NULL,
    quantity        TEXT    NOT NULL,
    currency        TEXT    NOT NULL,
    limit_price     TEXT    NOT NULL,
    metadata        TEXT    NOT NULL
) STRICT;
CREATE UNIQUE INDEX orders_by_client_order_id ON orders (client_id, client_order_id) WHERE client_order_id <> '';
CREATE INDEX orders_by_client ON orders (client_id, status, id);
CREATE INDEX orders_by_status ON orders (status, id);
INSERT INTO orders
SELECT id, client_id, status, '', created_at, updated_at, 0, '', instrument, side, amount, '', currency, limit_price, metadata
FROM old_orders ORDER BY id;
DROP TABLE old_orders;

ALTER TABLE withdrawals RENAME TO old_withdrawals;
DROP INDEX withdrawals_by_client;
CREATE TABLE withdrawals (
    id           TEXT    NOT NULL PRIMARY KEY,
    client_id    INTEGER NOT NULL,
    status       TEXT    NOT NULL,
    reason       TEXT    NOT NULL,
    created_at   INTEGER NOT NULL,
    updated_at   INTEGER NOT NULL,
    clock_offset INTEGER NOT NULL,
    amount       TEXT    NOT NULL,
    currency     TEXT    NOT NULL,
    metadata     TEXT    NOT NULL
) STRICT;
CREATE INDEX withdrawals_by_client ON withdrawals (client_id, status, id);
CREATE INDEX withdrawals_by_status ON withdrawals (status, id);
INSERT INTO withdrawals
SELECT id, client_id, status, '', created_at, updated_at, 0, amount, currency, metadata FROM old_withdrawals ORDER BY id;
DROP TABLE old_withdrawals;

ALTER TABLE events RENAME TO old_events;
CREATE TABLE events (
    id           INTEGER PRIMARY KEY,
    type         TEXT    NOT NULL,
    client_id    INTEGER NOT NULL,
    object_id    TEXT    NOT NULL,
    created_at   INTEGER NOT NULL,
    clock_offset INTEGER NOT NULL,
    data         TEXT    NOT NULL
) STRICT;
CREATE INDEX events_by_client ON events (client_id, id);
CREATE INDEX events_by_object ON events (object_id);
-- In format 1, data always starts with {"id":" and the id.
INSERT INTO events SELECT id, type, client_id, substr(data, 8, 36), created_at, 0, data FROM old_events ORDER BY id;
DROP TABLE old_events;

CREATE TABLE destinations (
    id               INTEGER PRIMARY KEY,
    name             TEXT    NOT NULL UNIQUE,
    url              TEXT    NOT NULL,
    headers          TEXT    NOT NULL,
    secret           TEXT    NOT NULL,
    old_secret       TEXT    NOT NULL,
    old_secret_until INTEGER NOT NULL,
    position         INTEGER NOT NULL,
    owed_after       INTEGER NOT NULL,
    owed_above       TEXT    NOT NULL,
    counted_to       INTEGER NOT NULL,
    counted          INTEGER NOT NULL,
    revision         INTEGER NOT NULL,
    epoch            INTEGER NOT NULL,
    sender           TEXT    NOT NULL,
    challenge        TEXT    NOT NULL,
    last_error       TEXT    NOT NULL
) STRICT;

CREATE TABLE undelivered (
    destination_id INTEGER NOT NULL,
    event_id       INTEGER NOT NULL,
    object_id      TEXT    NOT NULL,
    webhook_id     TEXT    NOT NULL,
    held           INTEGER NOT NULL,
    skipped        INTEGER NOT NULL,
    error          TEXT    NOT NULL,
    PRIMARY KEY (destination_id, event_id)
) STRICT, WITHOUT ROWID;
CREATE INDEX undelivered_by_event ON undelivered (event_id);
CREATE INDEX undelivered_by_object ON undelivered (object_id);

CREATE TABLE clock (
    id     INTEGER PRIMARY KEY,
    wall   INTEGER NOT NULL,
    steady INTEGER NOT NULL,
    behind INTEGER NOT NULL
) STRICT;
