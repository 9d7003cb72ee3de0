-- What loading a dump evaluates again, and may come out otherwise since it asks about the session or the catalog.
-- None of it is run here. The text is ASCII, as it may be in any encoding.

WITH RECURSIVE evaluated (class, object, is_stored, namespace, description) AS (
    SELECT tableoid, oid, false, connamespace, format('check %I of %I', conname, coalesce(
        (SELECT relname FROM pg_class WHERE oid = conrelid), (SELECT typname FROM pg_type WHERE oid = contypid)))
    FROM pg_constraint WHERE contype = 'c' AND convalidated AND conislocal AND oid >= 16384
    UNION ALL
    SELECT d.tableoid, d.oid, false, relnamespace, format('generated column %I of %I', attname, relname)
    FROM pg_attrdef d JOIN pg_attribute ON (attrelid, attnum) = (adrelid, adnum) JOIN pg_class c ON c.oid = adrelid
    WHERE attgenerated = 's'
    UNION ALL
    SELECT tableoid, oid, relkind = 'm', relnamespace,
           format('%s %I', CASE relkind WHEN 'm' THEN 'materialized view' WHEN 'p' THEN 'partition key of' ELSE 'index' END, relname)
    FROM pg_class WHERE oid >= 16384 AND (relkind IN ('i', 'p') OR relkind = 'm' AND relispopulated)
), reached (class, object, user_class, user_object) AS (
    -- Each object has one row with no user. Only that is followed, so a body is read once, however many use it.
    SELECT class, object, 0::oid, 0::oid FROM evaluated
    UNION
    SELECT next.*, used_by.* FROM reached r, LATERAL (
        SELECT refclassid, refobjid FROM pg_depend
        WHERE (classid, objid, objsubid, deptype) = (r.class, r.object, 0, 'n')
          AND (refclassid IN ('pg_proc'::regclass, 'pg_operator'::regclass)
               OR refclassid = 'pg_class'::regclass AND (SELECT relkind FROM pg_class WHERE oid = refobjid) IN ('v', 'm'))
        UNION ALL
        SELECT tableoid, oid FROM pg_rewrite WHERE r.class = 'pg_class'::regclass AND ev_class = r.object AND ev_type = '1'
        UNION ALL
        -- A body in a string has no dependencies, so whatever one of its words names in the client's database counts.
        -- A quote may stand alone in a string or a comment, so none is paired with another.
        SELECT found.class, found.object FROM pg_proc p, LATERAL (
                SELECT word[1] IS NOT NULL, lower(word[2] COLLATE "C")
                FROM regexp_matches(p.prosrc, '(rolegate_\w+\."?)?((?:\w|[^[:ascii:]])+)', 'g') AS word
                UNION SELECT false, string_to_table(p.prosrc, '"')
            ) AS word (is_ours, name), LATERAL (
                SELECT tableoid, oid, pronamespace FROM pg_proc WHERE proname = name::name
                UNION ALL SELECT tableoid, oid, relnamespace FROM pg_class WHERE relname = name::name AND relkind = 'v'
            ) AS found (class, object, namespace)
        WHERE (p.tableoid, p.oid) = (r.class, r.object) AND found.object >= 16384
          AND CASE WHEN is_ours THEN pg_temp.is_imitation(found.class, found.object) ELSE found.namespace = ANY (ARRAY(
              SELECT to_regnamespace(quote_ident(other.upstream)) FROM rolegate.schema own JOIN rolegate.schema other USING (database_id)
              WHERE own.upstream = (SELECT nspname FROM pg_namespace WHERE oid = p.pronamespace))) END
    ) AS next, LATERAL (VALUES (0::oid, 0::oid), (r.class, r.object)) AS used_by
    WHERE r.user_object = 0 AND NOT pg_temp.is_imitation(r.class, r.object)
), asking (class, object) AS (
    SELECT class, object FROM reached WHERE user_object = 0 AND pg_temp.is_imitation(class, object)
    UNION
    SELECT user_class, user_object FROM asking JOIN reached USING (class, object)
)
SELECT e.is_stored, encode(convert_to(
    format('%s in schema %I of database %I, account %I', description, s.name, d.name, d.account_name), getdatabaseencoding()), 'escape')
FROM evaluated e JOIN pg_namespace n ON n.oid = e.namespace
JOIN rolegate.schema s ON s.upstream = n.nspname JOIN rolegate.database d ON d.id = s.database_id
WHERE (e.class, e.object) IN (TABLE asking)
ORDER BY 1, 2
