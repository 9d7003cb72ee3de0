-- The code that a borrowed statement could reach, and what goes with a CASCADE. The rules are the wall's.

CREATE OR REPLACE FUNCTION rolegate.describe_code(account bigint, routine oid) RETURNS jsonb LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN coalesce(rolegate.describe_function(account, routine, false), '{"type": "FUNCTION", "name": ""}');
END $$;

-- `depth` is a policy.sql.statement.Depth.
CREATE OR REPLACE FUNCTION rolegate.describe_held_code(relation oid, depth text) RETURNS SETOF oid
LANGUAGE plpgsql STABLE AS $$
DECLARE
    class constant pg_catalog.oid := 'pg_class'::regclass;
BEGIN
    RETURN QUERY SELECT rolegate_wall.code_in(
        class, relation, CASE depth WHEN 'definition' THEN '{definition}' ELSE '{definition,query}' END::text[]);
    IF depth = 'keys' AND NOT FOUND THEN
        RETURN QUERY
        SELECT rolegate_wall.code_in(class, used, '{definition,query}') FROM (
            SELECT DISTINCT key.used FROM rolegate_wall.reach(class, relation, '{definition}') AS family, LATERAL (
                SELECT r.used FROM rolegate_wall.reference r
                WHERE r.class = family.class AND r.object = family.object AND r.runs = 'key'
                  AND r.used_class = 'pg_class'::regclass OFFSET 0) AS key) AS partners;
    END IF;
END $$;

-- Whether the owner of a type or an operator, who can add code to it later, controls `target` anyway.
CREATE OR REPLACE FUNCTION rolegate.describe_trusted(class oid, object oid, target oid) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
DECLARE
    owner pg_catalog.name := rolegate_wall.owner_of(class, object);
BEGIN
    RETURN NOT rolegate_wall.is_ours(owner) OR EXISTS (
        SELECT FROM rolegate.principal p WHERE p.upstream = owner AND p.kind IN ('role', 'owner')
        AND rolegate_wall.has_rights_of(rolegate_wall.upstream_role(p.id), rolegate_wall.owner_of('pg_class'::regclass, target)));
END $$;

-- A column, and its copies in the table's descendants.
CREATE OR REPLACE FUNCTION rolegate.describe_copies(root oid, wanted name) RETURNS TABLE (relation oid, attribute integer)
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN QUERY
    WITH RECURSIVE family (member) AS (
        SELECT root UNION SELECT inhrelid FROM family JOIN pg_inherits ON inhparent = member
    )
    SELECT attrelid, attnum::integer FROM family JOIN pg_attribute ON (attrelid, attname) = (member, wanted);
END $$;

-- When a column gets another type, PostgreSQL parses each expression that uses it again, on the caller's path, and runs it.
-- A sequence of the column's, with all that rests on it, would go with a CASCADE of the new type.
CREATE OR REPLACE FUNCTION rolegate.describe_in_expression(relation oid, wanted name, sequences boolean) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN EXISTS (
        SELECT FROM rolegate.describe_copies(relation, wanted) copy
        JOIN pg_depend d ON (d.refclassid, d.refobjid, d.refobjsubid) = ('pg_class'::regclass, copy.relation, copy.attribute)
        WHERE CASE d.classid
            WHEN 'pg_constraint'::regclass THEN (SELECT conbin IS NOT NULL OR contype = 'x' FROM pg_constraint WHERE oid = d.objid)
            WHEN 'pg_class'::regclass THEN (SELECT coalesce(indexprs, indpred) IS NOT NULL FROM pg_index WHERE indexrelid = d.objid)
                OR sequences AND EXISTS (SELECT FROM pg_sequence WHERE seqrelid = d.objid)
            WHEN 'pg_statistic_ext'::regclass THEN (SELECT stxexprs IS NOT NULL FROM pg_statistic_ext WHERE oid = d.objid) END);
END $$;

-- What a name could bring into `target`: a function that may run tenant code, or a type or an operator to which a
-- stranger could add some. Everything of that name counts, since only the types of its arguments could tell which is meant.
CREATE OR REPLACE FUNCTION rolegate.describe_named_code(account bigint, kind text, wanted name, namespaces oid[], target oid)
RETURNS SETOF jsonb LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF kind IN ('column', 'column with a sequence') THEN
        RETURN QUERY SELECT jsonb_build_object('type', 'TABLE', 'name', wanted)
        WHERE rolegate.describe_in_expression(target, wanted, kind <> 'column');
        RETURN;
    ELSIF kind = 'children' THEN
        RETURN QUERY SELECT jsonb_build_object('type', 'TABLE', 'name', '')
        FROM pg_inherits JOIN pg_class c ON c.oid = inhrelid WHERE inhparent = target AND NOT c.relispartition LIMIT 1;
        RETURN;
    END IF;
    RETURN QUERY
    WITH named (class, object) AS (
        SELECT tableoid, oid FROM pg_proc
        WHERE kind = 'function' AND proname = wanted AND pronamespace = ANY (namespaces) AND NOT rolegate_wall.steps_sequence(oid)
        UNION ALL
        SELECT tableoid, oid FROM pg_operator
        WHERE kind = 'operator' AND oprname = wanted AND oprnamespace = ANY (namespaces) AND oid >= 16384
        UNION ALL
        SELECT tableoid, oid FROM pg_opclass
        WHERE kind = 'operator class' AND opcname = wanted AND opcnamespace = ANY (namespaces) AND oid >= 16384
        UNION ALL
        -- A call can be a cast.
        SELECT tableoid, oid FROM pg_type
        WHERE (kind = 'type' OR kind = 'function' AND typrelid = 0) AND typname = wanted AND typnamespace = ANY (namespaces)
          AND oid >= 16384
    ), reached AS MATERIALIZED (
        SELECT * FROM named WHERE object < 16384
        UNION ALL
        SELECT r.* FROM named, rolegate_wall.reach(named.class, named.object, '{definition}') r WHERE named.object >= 16384
    )
    SELECT CASE class WHEN 'pg_proc'::regclass THEN rolegate.describe_code(account, object)
                      ELSE jsonb_build_object('type', 'TYPE', 'name', wanted) END
    FROM reached
    WHERE CASE class WHEN 'pg_proc'::regclass THEN NOT rolegate_wall.is_inert(object)
                     ELSE rolegate_wall.takes_code(class, object) AND NOT rolegate.describe_trusted(class, object, target)
                          OR rolegate_wall.is_elsewhere(class, object, target) END
    ORDER BY class <> 'pg_proc'::regclass;
END $$;

-- What dropping `root` takes with it and would need a right to drop by name, each with that right. `about` is the root's
-- type, then the kind and the name of the part that is dropped, if only a part is. For a database, only what is outside
-- it is listed. Objects that are not the account's are null.
CREATE OR REPLACE FUNCTION rolegate.describe_dependents(account bigint, root bigint, about jsonb) RETURNS SETOF jsonb
LANGUAGE plpgsql STABLE AS $$
DECLARE
    type pg_catalog.text := about ->> 0;
    part pg_catalog.text := about ->> 1;
    part_name pg_catalog.name := about ->> 2;
BEGIN
    RETURN QUERY
    WITH RECURSIVE named (class, object, attribute) AS (
        SELECT CASE type WHEN 'FUNCTION' THEN 'pg_proc' WHEN 'TYPE' THEN 'pg_type' WHEN 'SCHEMA' THEN 'pg_namespace'
                         ELSE 'pg_class' END::regclass::oid, root::oid, 0
        WHERE type <> 'DATABASE' AND part IS NULL
        UNION ALL
        SELECT 'pg_class'::regclass, copy.* FROM rolegate.describe_copies(root::oid, part_name) copy WHERE part = 'column'
        UNION ALL
        SELECT tableoid, oid, 0 FROM pg_constraint WHERE part = 'constraint' AND conrelid = root::oid AND conname = part_name
        UNION ALL
        SELECT 'pg_namespace'::regclass, rolegate_wall.namespace(upstream), 0 FROM rolegate.schema
        WHERE type = 'DATABASE' AND database_id = root
    ), gone (class, object, attribute, normal) AS (
        SELECT *, false FROM named
        UNION
        SELECT next.* FROM gone, LATERAL (
            SELECT d.classid, d.objid, d.objsubid, d.deptype = 'n' OR d.classid = 'pg_trigger'::regclass FROM pg_depend d
            WHERE d.refclassid = gone.class AND d.refobjid = gone.object AND gone.attribute IN (0, d.refobjsubid)
            UNION ALL
            -- What is an internal part of another takes that along, as a view's rule takes the view.
            SELECT d.refclassid, d.refobjid, d.refobjsubid, true FROM pg_depend d
            WHERE d.classid = gone.class AND d.objid = gone.object AND d.objsubid = gone.attribute AND d.deptype = 'i'
              AND gone.normal
            OFFSET 0) AS next
    ), judged AS MATERIALIZED (
        SELECT need.class, need.object, need.privilege, bool_or(gone.normal) AS normal
        FROM gone, rolegate_wall.drop_need(gone.class, gone.object, gone.attribute) need
        -- For the other kinds, the event trigger is enough, but it doesn't judge a steward who drops a database.
        WHERE (need.class IN ('pg_class'::regclass, 'pg_proc'::regclass, 'pg_type'::regclass)
               OR type = 'DATABASE' AND rolegate_wall.owner_of(need.class, need.object) IS NOT NULL)
          AND (gone.class, gone.object, gone.attribute) NOT IN (TABLE named)
          AND ((need.class, need.object, 0) = (gone.class, gone.object, gone.attribute)
               OR (need.class, need.object, 0) NOT IN (SELECT g.class, g.object, g.attribute FROM gone g))
          AND (need.class <> 'pg_type'::regclass OR NOT EXISTS (
              SELECT FROM pg_depend d WHERE d.classid = need.class AND d.objid = need.object AND d.deptype = 'i'))
          AND rolegate_wall.schema_of(need.class, need.object) !~ '^pg_temp'
        GROUP BY 1, 2, 3
    ), described AS MATERIALIZED (
        SELECT privilege, normal, CASE class
            WHEN 'pg_class'::regclass THEN rolegate.describe_relation(account, object, false)
            WHEN 'pg_proc'::regclass THEN rolegate.describe_function(account, object, false)
            WHEN 'pg_type'::regclass THEN rolegate.describe_type(account, object)
            ELSE rolegate.describe_home(account, class, object, rolegate_wall.namespace(rolegate_wall.schema_of(class, object)),
                                        to_regrole(quote_ident(rolegate_wall.owner_of(class, object))))
                || jsonb_build_object('type', 'TYPE', 'name', (pg_identify_object(class, object, 0)).type) END AS dependent
        FROM judged
    )
    SELECT dependent || jsonb_build_object('link', jsonb_build_object(
        'via', CASE WHEN normal THEN 'dependent' ELSE 'part' END, 'privileges', ARRAY[privilege]))
    FROM described
    WHERE dependent IS NULL OR dependent ? 'database' AND (type <> 'DATABASE' OR (dependent ->> 'database')::bigint <> root);
END $$;
