-- From format 2 to format 3. The root's schema.sql gives the tables' reasons.

ALTER TABLE clock RENAME TO old_clock;
CREATE TABLE clock (
    id     INTEGER PRIMARY KEY,
    wall   INTEGER NOT NULL,
    steady INTEGER NOT NULL,
    boot   TEXT    NOT NULL,
    booted INTEGER NOT NULL,
    latest INTEGER NOT NULL,
    ttl    INTEGER NOT NULL
) STRICT;
-- The upgrade counts as a reboot. The window is the newest key's, or else a day.
INSERT INTO clock
SELECT 1, wall, steady, '', 0, wall + behind,
    coalesce((SELECT expires_at - created_at FROM request_replays ORDER BY id DESC LIMIT 1), 86400000)
FROM (SELECT wall, steady, behind FROM old_clock
    UNION ALL SELECT * FROM (SELECT created_at, created_at + clock_offset, 0 FROM events ORDER BY id DESC LIMIT 1))
LIMIT 1;
DROP TABLE old_clock;

DROP INDEX orders_by_status;
DROP INDEX withdrawals_by_status;

DROP INDEX request_replays_by_expiry;

-- A marker in events becomes two columns of its client.
ALTER TABLE clients ADD deleted_event INTEGER NOT NULL DEFAULT 0;
ALTER TABLE clients ADD deleted_event_time INTEGER NOT NULL DEFAULT 0;
UPDATE clients SET deleted_event = e.id, deleted_event_time = e.created_at FROM events e WHERE e.object_id = '' AND e.client_id = clients.id;
DELETE FROM events WHERE object_id = '';
CREATE INDEX clients_by_deleted_event ON clients (deleted_event);
CREATE VIEW last_event AS SELECT max(id) AS id FROM events;
CREATE VIEW next_event AS SELECT 1 + max(coalesce((SELECT id FROM last_event), 0), (SELECT max(deleted_event) FROM clients)) AS id;

-- The id of a deleted event is unknown, unless it was skipped. Where an object's first event
-- is gone, 1 stands for it if format 2 would have kept the object as never sent, and else 0.
ALTER TABLE orders ADD event_ids TEXT NOT NULL DEFAULT '';
UPDATE orders AS o SET event_ids = (SELECT group_concat(id, ' ') FROM (
    SELECT id FROM events WHERE object_id = o.id UNION ALL SELECT event_id FROM undelivered WHERE object_id = o.id AND skipped = 1
    UNION ALL SELECT CASE WHEN o.id <= (SELECT max(owed_above) FROM destinations) THEN 1 ELSE 0 END
        WHERE NOT EXISTS (SELECT 1 FROM events WHERE object_id = o.id AND type = 'order.created')) AS ids);
ALTER TABLE withdrawals ADD event_ids TEXT NOT NULL DEFAULT '';
UPDATE withdrawals AS o SET event_ids = (SELECT group_concat(id, ' ') FROM (
    SELECT id FROM events WHERE object_id = o.id UNION ALL SELECT event_id FROM undelivered WHERE object_id = o.id AND skipped = 1
    UNION ALL SELECT CASE WHEN o.id <= (SELECT max(owed_above) FROM destinations) THEN 1 ELSE 0 END
        WHERE NOT EXISTS (SELECT 1 FROM events WHERE object_id = o.id AND type = 'withdrawal.created')) AS ids);
DROP INDEX events_by_object;

CREATE TABLE old_destinations AS SELECT * FROM destinations;
CREATE TABLE old_undelivered AS SELECT u.*, name FROM undelivered u JOIN destinations d ON d.id = u.destination_id;
DROP TABLE destinations;
DROP TABLE undelivered;
CREATE TABLE destinations (
    name       TEXT    NOT NULL PRIMARY KEY,
    target     TEXT    NOT NULL,
    revision   INTEGER NOT NULL,
    position   INTEGER NOT NULL,
    epoch      INTEGER NOT NULL,
    sender     TEXT    NOT NULL,
    challenge  TEXT    NOT NULL,
    last_error TEXT    NOT NULL,
    warning    TEXT    NOT NULL
) STRICT;
CREATE TABLE undelivered (
    event_id    INTEGER NOT NULL,
    destination TEXT    NOT NULL,
    error       TEXT    NOT NULL,
    held        INTEGER NOT NULL,
    PRIMARY KEY (event_id, destination)
) STRICT, WITHOUT ROWID;
CREATE TABLE given_up (
    destination TEXT    NOT NULL,
    first_event INTEGER NOT NULL,
    last_event  INTEGER NOT NULL,
    PRIMARY KEY (last_event, first_event, destination)
) STRICT, WITHOUT ROWID;
INSERT INTO destinations
SELECT name, json_object('url', url, 'headers', headers, 'secret', secret, 'old_secret', old_secret, 'old_secret_until', old_secret_until),
    revision, position, epoch, '', '', last_error, '' FROM old_destinations;
INSERT INTO undelivered SELECT event_id, name, error, held FROM old_undelivered WHERE skipped = 0;
INSERT INTO given_up SELECT name, event_id, event_id FROM old_undelivered WHERE skipped = 1
UNION SELECT name, 1, owed_after FROM old_destinations WHERE owed_after > 0;
DROP TABLE old_destinations;
DROP TABLE old_undelivered;
