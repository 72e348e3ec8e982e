-- From format 2 to format 3. The root's schema.sql gives the tables' reasons.

DROP INDEX orders_by_status;
DROP INDEX withdrawals_by_status;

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
