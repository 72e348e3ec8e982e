-- Format 1, for SQLite; its twin is internal/db/postgres/schema.sql. It never
-- changes: a later format is a further migration in main.go.
--
-- Times are milliseconds since 1970. A client_id is an id in clients, from which
-- nothing is ever deleted.

-- The pattern. A row says: this client's key is bound to this request, and this
-- was the answer. It commits together with the order that it describes, so there
-- is no "in progress" state to get stuck in.
CREATE TABLE request_replays (
    id                INTEGER PRIMARY KEY,
    client_id         INTEGER NOT NULL,
    request_key       TEXT    NOT NULL,
    method            TEXT    NOT NULL,
    path              TEXT    NOT NULL,
    request_hash      TEXT    NOT NULL, -- see fingerprint.go
    response_status   INTEGER NOT NULL,
    response_location TEXT    NOT NULL,
    response_body     TEXT    NOT NULL, -- as sent: the order changes, its first answer does not
    created_at        INTEGER NOT NULL,
    expires_at        INTEGER NOT NULL,
    UNIQUE (client_id, request_key)     -- picks the winner of a race
) STRICT;
CREATE INDEX request_replays_by_expiry ON request_replays (expires_at);

-- What clients ask for. An order knows nothing of its key, and outlives it.
-- Ids are UUIDv7: they sort by age, and a restored backup never reuses one.
-- Amounts are decimal text, because a float would round them.
CREATE TABLE orders (
    id          TEXT    PRIMARY KEY,
    client_id   INTEGER NOT NULL,
    status      TEXT    NOT NULL,
    created_at  INTEGER NOT NULL,
    updated_at  INTEGER NOT NULL,
    instrument  TEXT    NOT NULL,
    side        TEXT    NOT NULL,
    amount      TEXT    NOT NULL,
    currency    TEXT    NOT NULL,
    limit_price TEXT    NOT NULL, -- '' for none
    metadata    TEXT    NOT NULL  -- '' for none
) STRICT, WITHOUT ROWID;
CREATE INDEX orders_by_client ON orders (client_id, id);

CREATE TABLE withdrawals (
    id         TEXT    PRIMARY KEY,
    client_id  INTEGER NOT NULL,
    status     TEXT    NOT NULL,
    created_at INTEGER NOT NULL,
    updated_at INTEGER NOT NULL,
    amount     TEXT    NOT NULL,
    currency   TEXT    NOT NULL,
    metadata   TEXT    NOT NULL -- '' for none
) STRICT, WITHOUT ROWID;
CREATE INDEX withdrawals_by_client ON withdrawals (client_id, id);

-- The feed. An event commits with the change that it reports, so whoever acts
-- on orders hears of each one once. Events are never deleted.
CREATE TABLE events (
    id         INTEGER PRIMARY KEY,
    type       TEXT    NOT NULL,
    client_id  INTEGER NOT NULL,
    created_at INTEGER NOT NULL,
    data       TEXT    NOT NULL -- the object as it was then
) STRICT;

-- Who calls. Keys belong to a client, not to a token, so a retry with a new
-- token still replays.
CREATE TABLE clients (
    id   INTEGER PRIMARY KEY,
    name TEXT    NOT NULL UNIQUE,
    role TEXT    NOT NULL CHECK (role IN ('client', 'operator'))
) STRICT;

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

-- Scratch space: after a failed commit, the health check writes here to learn
-- whether the disk has room again.
CREATE TABLE health_probe (
    id      INTEGER PRIMARY KEY,
    padding TEXT    NOT NULL
) STRICT;
