-- What a relation's definition brings into play.

-- The relations and functions in a stored query or expression. pg_depend won't do: it leaves out what is built in, and
-- doesn't say what is done to a relation. A name in the tree can't pass for a field, because its spaces are escaped.
CREATE OR REPLACE FUNCTION rolegate.describe_tree(account bigint, tree text, itself oid, watched name[], link jsonb)
RETURNS SETOF jsonb LANGUAGE plpgsql STABLE AS $$
DECLARE
    field pg_catalog.text[];
    relation pg_catalog.oid;
    first pg_catalog.oid;
    relations pg_catalog.oid[] := '{}';
    rights integer[] := '{}';
    functions pg_catalog.oid[] := '{}';
BEGIN
    FOR field IN SELECT regexp_matches(tree, ' :(relid|requiredPerms|funcid|opfuncid|aggfnoid|winfnoid) ([0-9]+)', 'g') LOOP
        IF field[1] = 'relid' THEN
            relation := nullif(field[2]::oid, itself);
            first := coalesce(first, relation);
        ELSIF field[1] <> 'requiredPerms' THEN
            functions := functions || field[2]::oid;
        ELSIF relation IS NOT NULL AND field[2] <> '0' THEN
            relations := relations || relation;
            rights := rights || field[2]::integer;
        END IF;
    END LOOP;
    RETURN QUERY
    SELECT rolegate.describe_relation(account, used, true) || jsonb_build_object('link', link || jsonb_build_object(
        'position', (used <> first)::integer,
        'privileges', ARRAY(SELECT name FROM unnest('{INSERT,SELECT,UPDATE,DELETE}'::text[], '{1,2,4,8}'::integer[])
                                             AS p (name, bit) WHERE bits & bit <> 0)))
    FROM (SELECT used, bit_or(bits) AS bits FROM unnest(relations, rights) AS r (used, bits) GROUP BY used) AS r
    UNION ALL
    SELECT rolegate.describe_function(account, oid, true) || jsonb_build_object('link', link)
    FROM pg_proc WHERE oid = ANY (functions) AND (oid >= 16384 OR proname = ANY (watched));
END $$;

CREATE OR REPLACE FUNCTION rolegate.describe_uses(account bigint, object oid, watched name[]) RETURNS SETOF jsonb
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN QUERY
    SELECT rolegate.describe_tree(account, tree, object, watched, link)
    FROM (
        SELECT ev_action::text || ev_qual::text, CASE ev_type
            WHEN '1' THEN '{"via": "query"}'::jsonb
            WHEN '2' THEN '{"via": "rule", "commands": ["UPDATE"]}'
            WHEN '3' THEN '{"via": "rule", "commands": ["INSERT"]}'
            ELSE '{"via": "rule", "commands": ["DELETE"]}' END
        FROM pg_rewrite WHERE ev_class = object AND ev_enabled IN ('O', 'A')
        UNION ALL
        SELECT checked, '{"via": "check", "commands": ["INSERT", "UPDATE"]}'
        FROM (SELECT conbin::text FROM pg_constraint WHERE conrelid = object AND conbin IS NOT NULL
              UNION ALL SELECT concat(indexprs, indpred) FROM pg_index WHERE indrelid = object) AS c (checked)
        UNION ALL
        SELECT concat(polqual, polwithcheck), jsonb_build_object('via', 'policy', 'commands', CASE polcmd
            WHEN 'r' THEN '{SELECT}'::text[] WHEN 'a' THEN '{INSERT}' WHEN 'w' THEN '{UPDATE}' WHEN 'd' THEN '{DELETE}'
            ELSE '{SELECT,INSERT,UPDATE,DELETE}' END)
        FROM pg_policy WHERE polrelid = object AND (SELECT relrowsecurity FROM pg_class WHERE oid = object)
    ) AS part (tree, link);

    RETURN QUERY
    SELECT used
    FROM (SELECT attnum, attname, attgenerated, row_number() OVER (ORDER BY attnum) - 1 AS position
          FROM pg_attribute WHERE attrelid = object AND attnum > 0 AND NOT attisdropped) AS a
    JOIN pg_attrdef d ON d.adrelid = object AND d.adnum = a.attnum,
    LATERAL (SELECT CASE WHEN attgenerated = '' THEN jsonb_build_object('via', 'default', 'column', attname, 'position', position)
                         ELSE '{"via": "check", "commands": ["INSERT", "UPDATE"]}' END) AS l (link),
    LATERAL (
        SELECT rolegate.describe_tree(account, d.adbin::text, object, watched, link)
        UNION ALL
        SELECT rolegate.describe_relation(account, refobjid, true) || jsonb_build_object('link', link)
        FROM pg_depend
        WHERE classid = 'pg_attrdef'::regclass AND objid = d.oid AND refclassid = 'pg_class'::regclass
          AND (SELECT relkind FROM pg_class WHERE oid = refobjid) = 'S'
    ) AS u (used);

    -- A write also fires the triggers of the partitions that it reaches, and of tables whose foreign keys cascade.
    RETURN QUERY
    WITH RECURSIVE reached (relation, cascaded) AS (
        SELECT object, false
        UNION
        SELECT next.relation, reached.cascaded OR next.cascaded FROM reached, LATERAL (
            SELECT inhrelid, false FROM pg_inherits WHERE inhparent = reached.relation
            UNION ALL
            SELECT c.conrelid, true
            FROM pg_trigger t, LATERAL (SELECT * FROM pg_constraint WHERE oid = t.tgconstraint OFFSET 0) AS c
            WHERE t.tgrelid = reached.relation AND c.confrelid = reached.relation
              AND (c.confdeltype IN ('c', 'n', 'd') OR c.confupdtype IN ('c', 'n', 'd'))
        ) AS next (relation, cascaded)
    )
    SELECT rolegate.describe_function(account, tgfoid, true) || jsonb_build_object('link', jsonb_build_object(
        'via', 'trigger',
        'commands', ARRAY(SELECT name FROM unnest('{INSERT,DELETE,UPDATE,TRUNCATE}'::text[], '{4,8,16,32}'::integer[])
                                           AS e (name, bit) WHERE events & bit <> 0)))
    FROM (SELECT tgfoid, bit_or(CASE WHEN NOT cascaded THEN tgtype WHEN tgtype & 24 <> 0 THEN 24 ELSE 0 END) AS events
          FROM reached, LATERAL (SELECT * FROM pg_trigger WHERE tgrelid = reached.relation OFFSET 0) AS t
          WHERE NOT tgisinternal AND tgenabled IN ('O', 'A') GROUP BY tgfoid) AS fired;
END $$;

-- FOR UPDATE reaches what a view has in FROM, but not what it reads in an expression or a WITH query.
CREATE OR REPLACE FUNCTION rolegate.describe_locked(account bigint, object oid) RETURNS SETOF jsonb
LANGUAGE plpgsql STABLE AS $$
DECLARE
    field pg_catalog.text[];
    aside integer := 0;
    relations pg_catalog.oid[] := '{}';
BEGIN
    FOR field IN
        SELECT regexp_matches(ev_action::text, E'\\\\.|([{}])(SUBLINK|COMMONTABLEEXPR)?| :relid ([0-9]+)', 'g')
        FROM pg_rewrite WHERE ev_class = object AND ev_type = '1'
    LOOP
        IF aside > 0 OR field[2] IS NOT NULL THEN
            aside := aside + CASE field[1] WHEN '{' THEN 1 WHEN '}' THEN -1 ELSE 0 END;
        ELSIF field[3]::oid NOT IN (0, object) THEN
            relations := relations || field[3]::oid;
        END IF;
    END LOOP;
    RETURN QUERY SELECT rolegate.describe_relation(account, used, true)
    FROM (SELECT DISTINCT unnest(relations)) AS r (used);
END $$;

-- The tables that TRUNCATE ... CASCADE adds. It asks for no privilege on partitions and children as such.
CREATE OR REPLACE FUNCTION rolegate.describe_referrers(account bigint, object oid) RETURNS SETOF jsonb
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN QUERY
    WITH RECURSIVE family (relation) AS (
        SELECT object UNION SELECT inhrelid FROM family JOIN pg_inherits ON inhparent = relation
    ), emptied (relation) AS (
        SELECT relation FROM family
        UNION
        SELECT c.conrelid FROM emptied,
            LATERAL (SELECT objid FROM pg_depend WHERE refclassid = 'pg_class'::regclass AND refobjid = relation
                     AND classid = 'pg_constraint'::regclass OFFSET 0) AS d,
            LATERAL (SELECT conrelid FROM pg_constraint WHERE oid = d.objid AND confrelid = relation OFFSET 0) AS c
    )
    SELECT rolegate.describe_relation(account, relation, true)
    FROM (SELECT relation FROM emptied EXCEPT SELECT relation FROM family) AS added;
END $$;

CREATE OR REPLACE FUNCTION rolegate.describe_sequences(account bigint, object oid) RETURNS SETOF jsonb
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN QUERY
    SELECT rolegate.describe_relation(account, objid, false) FROM pg_depend
    WHERE refclassid = 'pg_class'::regclass AND refobjid = object AND classid = 'pg_class'::regclass
      AND deptype IN ('a', 'i') AND (SELECT relkind FROM pg_class WHERE oid = objid) = 'S';
END $$;

-- The relations through which a grant or a rule lets others write to a view. Who has ALL ON DATABASE needs neither.
CREATE OR REPLACE FUNCTION rolegate.describe_inlets(account bigint, object oid) RETURNS SETOF jsonb
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN QUERY
    WITH RECURSIVE above (relation, by_rule) AS (
        SELECT object, false
        UNION
        SELECT r.ev_class, r.ev_type <> '1' FROM above,
            LATERAL (SELECT objid FROM pg_depend WHERE refclassid = 'pg_class'::regclass AND refobjid = relation
                     AND classid = 'pg_rewrite'::regclass OFFSET 0) AS d,
            LATERAL (SELECT ev_class, ev_type FROM pg_rewrite WHERE oid = d.objid OFFSET 0) AS r
        WHERE NOT by_rule
    )
    SELECT rolegate.describe_relation(account, relation, false)
    FROM above, LATERAL (SELECT relowner, relacl, relnamespace FROM pg_class WHERE oid = relation OFFSET 0) AS c
    WHERE by_rule OR EXISTS (
        SELECT FROM aclexplode(relacl) AS held
        WHERE held.privilege_type IN ('INSERT', 'UPDATE', 'DELETE') AND held.grantee <> relowner AND NOT EXISTS (
            SELECT FROM rolegate.schema s JOIN rolegate.rule full_access USING (database_id)
            WHERE s.upstream = (SELECT nspname FROM pg_namespace WHERE oid = relnamespace)
              AND full_access.object_type = 'DATABASE' AND full_access.privilege = 'ALL'
              AND full_access.grantee = pg_get_userbyid(held.grantee)));
END $$;
