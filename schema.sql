-- orderd's whole schema on SQLite. A new database is made from this file. An older
-- one is upgraded by internal/db/sqlite/format*.sql. PostgreSQL has the same tables,
-- in internal/db/postgres/format*.sql.
--
-- Times are milliseconds since 1970, by one of two clocks. The system clock gives
-- the times that people read. The steady clock, which SQL reads as now_ms(), cannot
-- be set, so it measures how long things last. See the "clock" table below.
--
-- A client_id is an id in the "clients" table, from which nothing is ever deleted.

-- The pattern. A row says: this client's key is bound to this request, and this
-- was the response. It commits together with the order that it describes. So a
-- crash leaves both or neither, and there is no "in progress" state to get stuck in.
CREATE TABLE request_replays (
    id                INTEGER PRIMARY KEY, -- oldest first, which is how expired keys are found and deleted
    client_id         INTEGER NOT NULL,
    request_key       TEXT    NOT NULL,
    method            TEXT    NOT NULL,
    path              TEXT    NOT NULL,
    request_hash      TEXT    NOT NULL, -- see fingerprint.go
    response_status   INTEGER NOT NULL,
    response_location TEXT    NOT NULL,
    response_body     TEXT    NOT NULL, -- as it was sent: the order changes, its first response does not
    created_at        INTEGER NOT NULL, -- by the steady clock
    expires_at        INTEGER NOT NULL, -- by the steady clock
    UNIQUE (client_id, request_key)     -- picks the winner of a race
) STRICT;

-- What clients ask for. An order knows nothing of its key, and outlives it.
-- Amounts are decimal text, because a float would round them. In a text column,
-- '' means that there is no value.
CREATE TABLE orders (
    seq             INTEGER PRIMARY KEY,     -- the order of arrival, by which lists are sorted
    id              TEXT    NOT NULL UNIQUE, -- a UUID, so that no other machine or restored backup makes it again
    client_id       INTEGER NOT NULL,
    status          TEXT    NOT NULL,
    reason          TEXT    NOT NULL, -- why it has that status; a JSON string, since PostgreSQL's text cannot hold a NUL
    created_at      INTEGER NOT NULL,
    updated_at      INTEGER NOT NULL,
    client_order_id TEXT    NOT NULL, -- the client's own name for it
    instrument      TEXT    NOT NULL,
    side            TEXT    NOT NULL,
    amount          TEXT    NOT NULL, -- an order has either an amount or a quantity
    quantity        TEXT    NOT NULL,
    currency        TEXT    NOT NULL,
    limit_price     TEXT    NOT NULL,
    metadata        TEXT    NOT NULL
) STRICT;
-- A client can use a client_order_id only once. That stops a duplicate even after
-- its key has expired.
CREATE UNIQUE INDEX orders_by_client_order_id ON orders (client_order_id, client_id) WHERE client_order_id <> '';
-- These serve the lists. SQLite ends every index with seq, so they need no sorting.
CREATE INDEX orders_by_client ON orders (client_id, status);
CREATE INDEX orders_by_status ON orders (status);
-- This finds the blocks of 2048 orders that a period touches: see internal/resource/period.go.
CREATE INDEX orders_by_time ON orders (seq / 2048, created_at);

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

-- The feed: a row for each change of an object, which is an order or a withdrawal.
-- An event commits with the change that it reports, so no change goes unreported.
CREATE TABLE events (
    id           INTEGER PRIMARY KEY AUTOINCREMENT, -- never used again, even once its event is deleted
    type         TEXT    NOT NULL,
    client_id    INTEGER NOT NULL,
    object_id    TEXT    NOT NULL,
    created_at   INTEGER NOT NULL,
    clock_offset INTEGER NOT NULL, -- created_at + clock_offset is the time by the steady clock
    data         TEXT    NOT NULL  -- the object after the change, as JSON
) STRICT;
CREATE INDEX events_by_client ON events (client_id, id);
CREATE INDEX events_by_object ON events (object_id);

-- That was the pattern and what it protects. The rest is machinery.

-- What is left of a deleted event while its object is kept. With it, retention can
-- still tell when the object last changed, and whether every destination heard of that.
CREATE TABLE event_tombstones (
    object_id TEXT    NOT NULL,
    event_id  INTEGER NOT NULL,
    steady_at INTEGER NOT NULL, -- when the event was made, by the steady clock
    PRIMARY KEY (object_id, event_id)
) STRICT, WITHOUT ROWID;

-- The URLs to which events are pushed as webhooks, and how far each has come.
CREATE TABLE destinations (
    name       TEXT    NOT NULL PRIMARY KEY,
    target     TEXT    NOT NULL, -- its URL, secret and settings, as JSON
    revision   INTEGER NOT NULL, -- rises with each command of an operator, which tells the sender to reload
    position   INTEGER NOT NULL, -- the events up to this id are delivered, except those in the next two tables
    epoch      INTEGER NOT NULL, -- a fencing token: it rises with each save, so that a stale save is refused
    sender     TEXT    NOT NULL, -- the server that holds the lease, and so does the sending
    challenge  TEXT    NOT NULL, -- set by a server that wants the lease; it takes over unless the sender clears it
    last_error TEXT    NOT NULL,
    warning    TEXT    NOT NULL
) STRICT;

-- Events that the position has passed but that are still to be sent. So one that
-- keeps failing does not stop the rest.
CREATE TABLE undelivered (
    event_id    INTEGER NOT NULL,
    destination TEXT    NOT NULL,
    error       TEXT    NOT NULL,
    held        INTEGER NOT NULL, -- 1 if it fails while others get through
    PRIMARY KEY (event_id, destination)
) STRICT, WITHOUT ROWID;

-- Ranges of event ids that a destination will never get, for example because an
-- operator skipped them. Retention keeps their unfinished objects.
CREATE TABLE given_up (
    destination TEXT    NOT NULL,
    first_id    INTEGER NOT NULL,
    last_id     INTEGER NOT NULL,
    PRIMARY KEY (last_id, first_id, destination)
) STRICT, WITHOUT ROWID;

-- Who calls. Keys belong to a client, not to a token, so a retry with a new
-- token still replays.
CREATE TABLE clients (
    id                 INTEGER PRIMARY KEY,
    name               TEXT    NOT NULL UNIQUE,
    role               TEXT    NOT NULL CHECK (role IN ('client', 'operator', 'box')), -- boxes are explained below
    -- The id and created_at of the client's newest deleted event. A reader of the
    -- feed whose cursor is older has missed an event, and is told so.
    deleted_event      INTEGER NOT NULL DEFAULT 0,
    deleted_event_time INTEGER NOT NULL DEFAULT 0
) STRICT;
CREATE INDEX clients_by_deleted_event ON clients (deleted_event);

-- Only hashes, so that a leaked backup lets nobody in.
CREATE TABLE tokens (
    id         TEXT    PRIMARY KEY,
    client_id  INTEGER NOT NULL,
    hash       TEXT    NOT NULL UNIQUE,
    created_at INTEGER NOT NULL
) STRICT;

-- What an operator has closed: 'market', 'account/NAME' or 'instrument/ISIN'.
-- All else is open.
CREATE TABLE closures (
    name TEXT PRIMARY KEY
) STRICT, WITHOUT ROWID;

-- The steady clock. Setting the system clock must neither shorten a key's life nor
-- stretch it, so the steady clock counts the machine's uptime. This one row carries
-- it from one boot to the next: see internal/db/sqlite/clock.
CREATE TABLE clock (
    id     INTEGER PRIMARY KEY,
    wall   INTEGER NOT NULL, -- when this row was written, by the system clock
    steady INTEGER NOT NULL, -- the same instant, by the steady clock
    boot   TEXT    NOT NULL, -- the operating system's id for that boot
    booted INTEGER NOT NULL, -- the steady time at which that boot began
    latest INTEGER NOT NULL, -- the latest system time seen; a clock that shows less has been set back
    ttl    INTEGER NOT NULL  -- how long keys last; the downtime of a reboot counts as this much at most
) STRICT;

-- Scratch space: after a failed commit, the health check writes here to learn
-- whether the disk has room again.
CREATE TABLE health_probe (
    id      INTEGER PRIMARY KEY,
    padding TEXT    NOT NULL
) STRICT;

-- A box is an orderd that takes orders even while its link is down, and passes them
-- to another orderd, its office, which decides them: see internal/office. On a server
-- that is neither, only office_secret has a row.

-- What an order or a withdrawal has only if a box and its office share it.
CREATE TABLE shared_objects (
    arrival             INTEGER PRIMARY KEY, -- the order in which objects came here; on a box, in which they are sent
    object_id           TEXT    NOT NULL UNIQUE,
    kind                TEXT    NOT NULL,
    box_id              INTEGER NOT NULL, -- at an office, the box's id in clients; on a box 0, and -1 once it has left
    owner_id            INTEGER NOT NULL, -- the object's client_id
    request_key         TEXT    NOT NULL, -- request_key and request_hash are kept after the key expires
    request_hash        TEXT    NOT NULL,
    reference           TEXT    NOT NULL, -- the client_order_id; a duplicate has it only here, not in orders
    taken_at            INTEGER NOT NULL, -- the box's created_at
    key_window          INTEGER NOT NULL, -- the box's ttl, in milliseconds
    key_expires_at      INTEGER NOT NULL, -- by the steady clock
    duplicate_of        TEXT    NOT NULL DEFAULT '',
    conflicts_with      TEXT    NOT NULL DEFAULT '', -- the object whose key or reference got this one rejected
    cancel_requested_at INTEGER NOT NULL DEFAULT 0,
    proof               TEXT    NOT NULL DEFAULT '', -- on a box: the office's signature of the status
    fields_hash         TEXT    NOT NULL DEFAULT '', -- at an office only
    change_number       INTEGER NOT NULL DEFAULT 0,  -- at an office: its last change in box_history
    wanted_until        INTEGER NOT NULL DEFAULT 0   -- at an office: when its key and its duplicates' keys have expired
) STRICT;
CREATE INDEX shared_objects_by_key ON shared_objects (owner_id, request_key) WHERE box_id > 0;
CREATE INDEX shared_objects_by_reference ON shared_objects (owner_id, reference) WHERE reference <> '';
CREATE INDEX shared_objects_by_change ON shared_objects (box_id, change_number) WHERE box_id > 0;

-- Signs the statuses that an office gives, so that after a restore it can trust those
-- that come back. It is made with the database, so that every backup has it.
CREATE TABLE office_secret (
    id     INTEGER PRIMARY KEY,
    secret TEXT    NOT NULL
) STRICT;
INSERT INTO office_secret VALUES (1, hex(randomblob(32)));

-- At an office, a row for each transaction that changed a box's objects. If a box
-- names a row that is not here, the office has been restored from an older backup.
CREATE TABLE box_history (
    box_id        INTEGER NOT NULL,
    change_number INTEGER NOT NULL,
    stamp         INTEGER NOT NULL, -- random
    PRIMARY KEY (box_id, change_number)
) STRICT, WITHOUT ROWID;

-- At an office, what each box last said of itself.
CREATE TABLE boxes (
    box_id     INTEGER PRIMARY KEY,
    seen_at    INTEGER NOT NULL, -- by the steady clock
    version    TEXT    NOT NULL,
    waiting    INTEGER NOT NULL,
    disk_room  INTEGER NOT NULL, -- -1 if unknown
    clock_skew INTEGER NOT NULL
) STRICT;

-- On a box, one row: its office, and its place in that office's box_history.
CREATE TABLE office_link (
    id            INTEGER PRIMARY KEY,
    url           TEXT    NOT NULL,
    token         TEXT    NOT NULL,
    ca_file       TEXT    NOT NULL,
    office_id     TEXT    NOT NULL,
    name          TEXT    NOT NULL,
    revision      INTEGER NOT NULL, -- random, and new with each write
    newest_number INTEGER NOT NULL, -- with newest_stamp, the newest change that the box has heard of
    newest_stamp  INTEGER NOT NULL,
    cursor_number INTEGER NOT NULL, -- the box has applied the changes up to this one
    start_number  INTEGER NOT NULL, -- the newest change when the box last began from nothing
    synced_at     INTEGER NOT NULL, -- by the steady clock, or 0
    last_error    TEXT    NOT NULL
) STRICT;

-- On a box, the shared objects that have a change which the office lacks.
CREATE TABLE outbox (
    arrival INTEGER PRIMARY KEY, -- in shared_objects
    version INTEGER NOT NULL,    -- counts changes, so that one made during a request stays here
    refusal TEXT    NOT NULL     -- why the office does not take it, or ''
) STRICT;
CREATE INDEX outbox_refused ON outbox (refusal) WHERE refusal <> '';
