-- From format 2 to format 3. The root's schema.sql gives the tables' reasons.

SELECT 1;
