-- From format 3 to format 4. The root's schema.sql gives the tables' reasons.
--
-- A table is rebuilt to get a new primary key. Its indexes are made before its rows
-- are copied, so that nothing has to be sorted.

DROP VIEW next_event;
DROP VIEW last_event;

ALTER TABLE given_up RENAME first_event TO first_id;
ALTER TABLE given_up RENAME last_event TO last_id;

ALTER TABLE events RENAME TO old_events;
DROP INDEX events_by_client;
CREATE TABLE events (
    id           INTEGER PRIMARY KEY AUTOINCREMENT,
    type         TEXT    NOT NULL,
    client_id    INTEGER NOT NULL,
    object_id    TEXT    NOT NULL,
    created_at   INTEGER NOT NULL,
    clock_offset INTEGER NOT NULL,
    data         TEXT    NOT NULL
) STRICT;
CREATE INDEX events_by_client ON events (client_id, id);
CREATE INDEX events_by_object ON events (object_id);
-- New ids go on after those of the deleted events too.
INSERT INTO sqlite_sequence (name, seq) SELECT 'events', coalesce(max(deleted_event), 0) FROM clients;
INSERT INTO events SELECT id, type, client_id, object_id, created_at, clock_offset, data FROM old_events ORDER BY id;
DROP TABLE old_events;

-- Each id in event_ids whose event is gone becomes a tombstone. Its time is unknown, so
-- the object's last event takes the time of its last change, and the others that of its creation.
CREATE TABLE event_tombstones (
    object_id TEXT    NOT NULL,
    event_id  INTEGER NOT NULL,
    steady_at INTEGER NOT NULL,
    PRIMARY KEY (object_id, event_id)
) STRICT, WITHOUT ROWID;
INSERT OR IGNORE INTO event_tombstones
SELECT o.id, listed.value,
    o.clock_offset + iif(listed.value = (SELECT max(value) FROM json_each(o.ids)), o.updated_at, o.created_at)
FROM (
    SELECT id, created_at, updated_at, clock_offset, '[' || replace(trim(event_ids), ' ', ',') || ']' AS ids FROM orders
    UNION ALL
    SELECT id, created_at, updated_at, clock_offset, '[' || replace(trim(event_ids), ' ', ',') || ']' AS ids FROM withdrawals
) AS o, json_each(o.ids) AS listed
WHERE NOT EXISTS (SELECT 1 FROM events WHERE id = listed.value AND object_id = o.id);

-- Objects are numbered in order of id, which was the order of the lists.
ALTER TABLE orders RENAME TO old_orders;
DROP INDEX orders_by_client_order_id;
DROP INDEX orders_by_client;
CREATE TABLE orders (
    seq             INTEGER PRIMARY KEY,
    id              TEXT    NOT NULL UNIQUE,
    client_id       INTEGER NOT NULL,
    status          TEXT    NOT NULL,
    reason          TEXT    NOT NULL,
    created_at      INTEGER NOT NULL,
    updated_at      INTEGER NOT NULL,
    client_order_id TEXT    NOT NULL,
    instrument      TEXT    NOT NULL,
    side            TEXT    NOT NULL,
    amount          TEXT    NOT NULL,
    quantity        TEXT    NOT NULL,
    currency        TEXT    NOT NULL,
    limit_price     TEXT    NOT NULL,
    metadata        TEXT    NOT NULL
) STRICT;
CREATE UNIQUE INDEX orders_by_client_order_id ON orders (client_order_id, client_id) WHERE client_order_id <> '';
CREATE INDEX orders_by_client ON orders (client_id, status);
CREATE INDEX orders_by_status ON orders (status);
CREATE INDEX orders_by_time ON orders (seq / 2048, created_at);
INSERT INTO orders
SELECT NULL, id, client_id, status, reason, created_at, updated_at,
    client_order_id, instrument, side, amount, quantity, currency, limit_price, metadata
FROM old_orders ORDER BY id;
DROP TABLE old_orders;

ALTER TABLE withdrawals RENAME TO old_withdrawals;
DROP INDEX withdrawals_by_client;
CREATE TABLE withdrawals (
    seq        INTEGER PRIMARY KEY,
    id         TEXT    NOT NULL UNIQUE,
    client_id  INTEGER NOT NULL,
    status     TEXT    NOT NULL,
    reason     TEXT    NOT NULL,
    created_at INTEGER NOT NULL,
    updated_at INTEGER NOT NULL,
    amount     TEXT    NOT NULL,
    currency   TEXT    NOT NULL,
    metadata   TEXT    NOT NULL
) STRICT;
CREATE INDEX withdrawals_by_client ON withdrawals (client_id, status);
CREATE INDEX withdrawals_by_status ON withdrawals (status);
CREATE INDEX withdrawals_by_time ON withdrawals (seq / 2048, created_at);
INSERT INTO withdrawals
SELECT NULL, id, client_id, status, reason, created_at, updated_at, amount, currency, metadata
FROM old_withdrawals ORDER BY id;
DROP TABLE old_withdrawals;

-- A box is a third kind of caller.
ALTER TABLE clients RENAME TO old_clients;
DROP INDEX clients_by_deleted_event;
CREATE TABLE clients (
    id                 INTEGER PRIMARY KEY,
    name               TEXT    NOT NULL UNIQUE,
    role               TEXT    NOT NULL CHECK (role IN ('client', 'operator', 'box')),
    deleted_event      INTEGER NOT NULL DEFAULT 0,
    deleted_event_time INTEGER NOT NULL DEFAULT 0
) STRICT;
CREATE INDEX clients_by_deleted_event ON clients (deleted_event);
INSERT INTO clients SELECT id, name, role, deleted_event, deleted_event_time FROM old_clients;
DROP TABLE old_clients;

CREATE TABLE shared_objects (
    arrival             INTEGER PRIMARY KEY,
    object_id           TEXT    NOT NULL UNIQUE,
    kind                TEXT    NOT NULL,
    box_id              INTEGER NOT NULL,
    owner_id            INTEGER NOT NULL,
    request_key         TEXT    NOT NULL,
    request_hash        TEXT    NOT NULL,
    reference           TEXT    NOT NULL,
    taken_at            INTEGER NOT NULL,
    key_window          INTEGER NOT NULL,
    key_expires_at      INTEGER NOT NULL,
    duplicate_of        TEXT    NOT NULL DEFAULT '',
    conflicts_with      TEXT    NOT NULL DEFAULT '',
    cancel_requested_at INTEGER NOT NULL DEFAULT 0,
    proof               TEXT    NOT NULL DEFAULT '',
    fields_hash         TEXT    NOT NULL DEFAULT '',
    change_number       INTEGER NOT NULL DEFAULT 0,
    wanted_until        INTEGER NOT NULL DEFAULT 0
) STRICT;
CREATE INDEX shared_objects_by_key ON shared_objects (owner_id, request_key) WHERE box_id > 0;
CREATE INDEX shared_objects_by_reference ON shared_objects (owner_id, reference) WHERE reference <> '';
CREATE INDEX shared_objects_by_change ON shared_objects (box_id, change_number) WHERE box_id > 0;

CREATE TABLE office_secret (
    id     INTEGER PRIMARY KEY,
    secret TEXT    NOT NULL
) STRICT;
INSERT INTO office_secret VALUES (1, hex(randomblob(32)));

CREATE TABLE box_history (
    box_id        INTEGER NOT NULL,
    change_number INTEGER NOT NULL,
    stamp         INTEGER NOT NULL,
    PRIMARY KEY (box_id, change_number)
) STRICT, WITHOUT ROWID;

CREATE TABLE boxes (
    box_id     INTEGER PRIMARY KEY,
    seen_at    INTEGER NOT NULL,
    version    TEXT    NOT NULL,
    waiting    INTEGER NOT NULL,
    disk_room  INTEGER NOT NULL,
    clock_skew INTEGER NOT NULL
) STRICT;

CREATE TABLE office_link (
    id            INTEGER PRIMARY KEY,
    url           TEXT    NOT NULL,
    token         TEXT    NOT NULL,
    ca_file       TEXT    NOT NULL,
    office_id     TEXT    NOT NULL,
    name          TEXT    NOT NULL,
    revision      INTEGER NOT NULL,
    newest_number INTEGER NOT NULL,
    newest_stamp  INTEGER NOT NULL,
    cursor_number INTEGER NOT NULL,
    start_number  INTEGER NOT NULL,
    synced_at     INTEGER NOT NULL,
    last_error    TEXT    NOT NULL
) STRICT;

CREATE TABLE outbox (
    arrival INTEGER PRIMARY KEY,
    version INTEGER NOT NULL,
    refusal TEXT    NOT NULL
) STRICT;
CREATE INDEX outbox_refused ON outbox (refusal) WHERE refusal <> '';
