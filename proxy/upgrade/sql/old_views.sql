-- After installing. Each view of an earlier version that is still in use shows the present one's rows in its own columns.

SELECT pg_temp.drop_unused(ARRAY(SELECT 'DROP VIEW ' || view FROM pg_temp.imitations() WHERE is_old));
SELECT pg_temp.redirect(view, (SELECT oid FROM pg_class WHERE (relnamespace, relname) = (namespace, name)))
FROM pg_temp.imitations() WHERE is_old;
