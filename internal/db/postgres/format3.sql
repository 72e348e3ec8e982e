-- From format 2 to format 3. The root's schema.sql gives the tables' reasons.

DROP INDEX orders_by_status, withdrawals_by_status, request_replays_by_expiry;

-- A list's plan is made once, for any client and status. If the planner learns that
-- nearly all objects have the same ones, it goes through all by id to find those of
-- a quiet client. So it is told that there are many, and what it has learnt is renewed.
ALTER TABLE orders ALTER client_id SET (n_distinct = 1000), ALTER status SET (n_distinct = 5);
ALTER TABLE withdrawals ALTER client_id SET (n_distinct = 1000), ALTER status SET (n_distinct = 5);
DO $$ BEGIN
    -- Not for a table that is nearly empty: its plans would not suit it once it fills.
    IF EXISTS (SELECT FROM orders OFFSET 50) THEN ANALYZE orders; END IF;
    IF EXISTS (SELECT FROM withdrawals OFFSET 50) THEN ANALYZE withdrawals; END IF;
END $$;

-- A server of format 2 would leave event_ids wrong. It gives an event no id, so now its writes fail.
ALTER TABLE events ALTER id DROP IDENTITY;
CREATE SEQUENCE events_id_seq CACHE 1;
SELECT setval('events_id_seq', max(id)) FROM events;

-- A marker in events becomes two columns of its client.
ALTER TABLE clients ADD deleted_event bigint NOT NULL DEFAULT 0, ADD deleted_event_time bigint NOT NULL DEFAULT 0;
UPDATE clients SET deleted_event = e.id, deleted_event_time = e.created_at FROM events e WHERE e.object_id = '' AND e.client_id = clients.id;
DELETE FROM events WHERE object_id = '';
CREATE INDEX clients_by_deleted_event ON clients (deleted_event);
CREATE VIEW last_event AS SELECT currval('events_id_seq') AS id;
CREATE VIEW next_event AS SELECT nextval('events_id_seq') AS id;

-- The id of a deleted event is unknown, unless it was skipped. Where an object's first event
-- is gone, 1 stands for it if format 2 would have kept the object as never sent, and else 0.
ALTER TABLE orders ADD event_ids text NOT NULL DEFAULT '';
UPDATE orders AS o SET event_ids = (SELECT string_agg(id::text, ' ') FROM (
    SELECT id FROM events WHERE object_id = o.id UNION ALL SELECT event_id FROM undelivered WHERE object_id = o.id AND skipped = 1
    UNION ALL SELECT CASE WHEN o.id <= (SELECT max(owed_above) FROM destinations) THEN 1 ELSE 0 END
        WHERE NOT EXISTS (SELECT 1 FROM events WHERE object_id = o.id AND type = 'order.created')) AS ids);
ALTER TABLE withdrawals ADD event_ids text NOT NULL DEFAULT '';
UPDATE withdrawals AS o SET event_ids = (SELECT string_agg(id::text, ' ') FROM (
    SELECT id FROM events WHERE object_id = o.id UNION ALL SELECT event_id FROM undelivered WHERE object_id = o.id AND skipped = 1
    UNION ALL SELECT CASE WHEN o.id <= (SELECT max(owed_above) FROM destinations) THEN 1 ELSE 0 END
        WHERE NOT EXISTS (SELECT 1 FROM events WHERE object_id = o.id AND type = 'withdrawal.created')) AS ids);
DROP INDEX events_by_object;

CREATE TABLE old_destinations AS SELECT * FROM destinations;
CREATE TABLE old_undelivered AS SELECT u.*, name FROM undelivered u JOIN destinations d ON d.id = u.destination_id;
DROP TABLE destinations, undelivered;
CREATE TABLE destinations (
    name       text COLLATE "C" NOT NULL PRIMARY KEY,
    target     text   NOT NULL,
    revision   bigint NOT NULL,
    position   bigint NOT NULL,
    epoch      bigint NOT NULL,
    sender     text   NOT NULL,
    challenge  text   NOT NULL,
    last_error text   NOT NULL,
    warning    text   NOT NULL
);
CREATE TABLE undelivered (
    event_id    bigint NOT NULL,
    destination text COLLATE "C" NOT NULL,
    error       text   NOT NULL,
    held        bigint NOT NULL,
    PRIMARY KEY (event_id, destination)
);
CREATE TABLE given_up (
    destination text COLLATE "C" NOT NULL,
    first_event bigint NOT NULL,
    last_event  bigint NOT NULL,
    PRIMARY KEY (last_event, first_event, destination)
);
INSERT INTO destinations
SELECT name, json_build_object('url', url, 'headers', headers, 'secret', secret, 'old_secret', old_secret, 'old_secret_until', old_secret_until),
    revision, position, epoch, '', '', last_error, '' FROM old_destinations;
INSERT INTO undelivered SELECT event_id, name, error, held FROM old_undelivered WHERE skipped = 0;
INSERT INTO given_up SELECT name, event_id, event_id FROM old_undelivered WHERE skipped = 1
UNION SELECT name, 1, owed_after FROM old_destinations WHERE owed_after > 0;
DROP TABLE old_destinations, old_undelivered;
