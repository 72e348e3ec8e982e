-- orderd's whole schema on SQLite. A new database is made from this file. An older
-- one gets here by internal/db/sqlite/format*.sql, and PostgreSQL's twin is
-- internal/db/postgres/format*.sql.
--
-- Times are milliseconds since 1970. A client_id is an id in clients, from which
-- nothing is ever deleted.

-- The pattern. A row says: this client's key is bound to this request, and this
-- was the answer. It commits together with the order that it describes. So a
-- crash leaves both or neither, and there is no "in progress" state to get stuck in.
CREATE TABLE request_replays (
    id                INTEGER PRIMARY KEY, -- rises, so expired keys are found at the start
    client_id         INTEGER NOT NULL,
    request_key       TEXT    NOT NULL,
    method            TEXT    NOT NULL,
    path              TEXT    NOT NULL,
    request_hash      TEXT    NOT NULL, -- see fingerprint.go
    response_status   INTEGER NOT NULL,
    response_location TEXT    NOT NULL,
    response_body     TEXT    NOT NULL, -- as sent: the order changes, its first answer does not
    created_at        INTEGER NOT NULL, -- these two by the steady clock: see the table clock
    expires_at        INTEGER NOT NULL,
    UNIQUE (client_id, request_key)     -- picks the winner of a race
) STRICT;

-- What clients ask for. An order knows nothing of its key, and outlives it.
-- Ids are UUIDv7: they sort by age, and a restored backup never reuses one.
-- Amounts are decimal text, because a float would round them. '' means none.
CREATE TABLE orders (
    id              TEXT    NOT NULL PRIMARY KEY,
    client_id       INTEGER NOT NULL,
    status          TEXT    NOT NULL,
    reason          TEXT    NOT NULL, -- for the status, as a JSON string
    created_at      INTEGER NOT NULL,
    updated_at      INTEGER NOT NULL,
    clock_offset    INTEGER NOT NULL, -- added to updated_at, gives the steady time
    client_order_id TEXT    NOT NULL,
    instrument      TEXT    NOT NULL,
    side            TEXT    NOT NULL,
    amount          TEXT    NOT NULL, -- this or quantity
    quantity        TEXT    NOT NULL,
    currency        TEXT    NOT NULL,
    limit_price     TEXT    NOT NULL,
    metadata        TEXT    NOT NULL,
    event_ids       TEXT    NOT NULL DEFAULT '' -- of all its events, as '7 12', even once they are deleted
) STRICT;
-- A second unique constraint, which outlasts the key's window. It refuses an
-- order, and never picks the winner of a race.
CREATE UNIQUE INDEX orders_by_client_order_id ON orders (client_id, client_order_id) WHERE client_order_id <> '';
-- For every list by client or status: each index costs a create one more page.
CREATE INDEX orders_by_client ON orders (client_id, status, id);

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
    metadata     TEXT    NOT NULL,
    event_ids    TEXT    NOT NULL DEFAULT ''
) STRICT;
CREATE INDEX withdrawals_by_client ON withdrawals (client_id, status, id);

-- The feed. An event commits with the change that it reports, so whoever acts on
-- orders hears of each change.
CREATE TABLE events (
    id           INTEGER PRIMARY KEY,
    type         TEXT    NOT NULL,
    client_id    INTEGER NOT NULL,
    object_id    TEXT    NOT NULL,
    created_at   INTEGER NOT NULL,
    clock_offset INTEGER NOT NULL, -- added to created_at, gives the steady time
    data         TEXT    NOT NULL  -- the object as it was then
) STRICT;
CREATE INDEX events_by_client ON events (client_id, id);
-- The event that this transaction has just added.
CREATE VIEW last_event AS SELECT max(id) AS id FROM events;
-- An id is never used again, even once its event is deleted.
CREATE VIEW next_event AS SELECT 1 + max(coalesce((SELECT id FROM last_event), 0), (SELECT max(deleted_event) FROM clients)) AS id;

-- That was the pattern and what it protects. The rest is machinery.

-- Where events are pushed to, and how far each destination has come.
CREATE TABLE destinations (
    name       TEXT    NOT NULL PRIMARY KEY,
    target     TEXT    NOT NULL, -- its URL, secret and settings, as JSON
    revision   INTEGER NOT NULL, -- counts an operator's commands
    position   INTEGER NOT NULL, -- the events up to here are delivered, but for those in the next two tables
    epoch      INTEGER NOT NULL, -- starts at random and counts saves and moves, so that a late save can be refused
    sender     TEXT    NOT NULL, -- the server that sends
    challenge  TEXT    NOT NULL, -- set by a rival, and cleared by a sender that lives
    last_error TEXT    NOT NULL,
    warning    TEXT    NOT NULL
) STRICT;

-- Events that are still to be sent, so that a bad one need not stop the rest.
CREATE TABLE undelivered (
    event_id    INTEGER NOT NULL,
    destination TEXT    NOT NULL,
    error       TEXT    NOT NULL,
    held        INTEGER NOT NULL, -- 1 if it fails while others get through
    PRIMARY KEY (event_id, destination)
) STRICT, WITHOUT ROWID;

-- Events that will never be sent. Retention keeps their unfinished objects.
CREATE TABLE given_up (
    destination TEXT    NOT NULL,
    first_event INTEGER NOT NULL,
    last_event  INTEGER NOT NULL,
    PRIMARY KEY (last_event, first_event, destination)
) STRICT, WITHOUT ROWID;

-- Who calls. Keys belong to a client, not to a token, so a retry with a new
-- token still replays.
CREATE TABLE clients (
    id                 INTEGER PRIMARY KEY,
    name               TEXT    NOT NULL UNIQUE,
    role               TEXT    NOT NULL CHECK (role IN ('client', 'operator')),
    deleted_event      INTEGER NOT NULL DEFAULT 0, -- its feed is deleted up to this event,
    deleted_event_time INTEGER NOT NULL DEFAULT 0  -- so a reader can tell whether it has missed one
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

-- Setting the system clock must neither end a key's window nor stretch it. So
-- windows run on a steady clock, which SQL reads as now_ms(). It is the machine's
-- uptime, and this one row carries it from one boot to the next.
CREATE TABLE clock (
    id     INTEGER PRIMARY KEY,
    wall   INTEGER NOT NULL, -- an instant, by the system clock
    steady INTEGER NOT NULL, -- and by the steady one
    boot   TEXT    NOT NULL, -- the id of the boot in which that was
    booted INTEGER NOT NULL, -- the steady time at its uptime 0
    latest INTEGER NOT NULL, -- the most that the system clock has shown; below it, it is behind the data
    ttl    INTEGER NOT NULL  -- the last server's window, which is the most that a reboot counts
) STRICT;

-- Scratch space: after a failed commit, the health check writes here to learn
-- whether the disk has room again.
CREATE TABLE health_probe (
    id      INTEGER PRIMARY KEY,
    padding TEXT    NOT NULL
) STRICT;
