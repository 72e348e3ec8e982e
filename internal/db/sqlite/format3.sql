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
