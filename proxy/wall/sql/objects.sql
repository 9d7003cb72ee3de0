-- Objects and their owners. An object is named as in pg_depend: by its catalog (`class`) and its OID.

-- What a schema holds, without extensions' members and without what is only a part of something else. It goes through
-- pg_depend because the catalogs have no index by schema.
CREATE FUNCTION rolegate_wall.contents(namespace oid) RETURNS TABLE (class oid, object oid)
LANGUAGE sql STABLE AS $$
    SELECT d.classid, d.objid
    FROM pg_depend d
    WHERE d.refclassid = 'pg_namespace'::regclass AND d.refobjid = namespace AND d.deptype = 'n'
      AND d.classid <> 'pg_extension'::regclass
      AND NOT EXISTS (
          SELECT FROM pg_depend part
          WHERE part.classid = d.classid AND part.objid = d.objid
            AND (part.deptype = 'e' OR part.deptype = 'i' AND part.classid <> 'pg_class'::regclass) OFFSET 0)
$$;

CREATE FUNCTION rolegate_wall.namespace(schema name) RETURNS oid
LANGUAGE sql STABLE RETURN to_regnamespace(quote_ident(schema))::oid;

-- Being STABLE, this sees what its caller sees: from a STABLE event trigger, the owner before the command ran.
CREATE FUNCTION rolegate_wall.owner_of(class oid, object oid) RETURNS name LANGUAGE plpgsql STABLE AS $$
DECLARE
    owner pg_catalog.oid;
BEGIN
    CASE class
        WHEN 'pg_class'::regclass THEN SELECT relowner INTO owner FROM pg_class WHERE oid = object;
        WHEN 'pg_proc'::regclass THEN SELECT proowner INTO owner FROM pg_proc WHERE oid = object;
        WHEN 'pg_type'::regclass THEN SELECT typowner INTO owner FROM pg_type WHERE oid = object;
        WHEN 'pg_namespace'::regclass THEN SELECT nspowner INTO owner FROM pg_namespace WHERE oid = object;
        WHEN 'pg_collation'::regclass THEN SELECT collowner INTO owner FROM pg_collation WHERE oid = object;
        WHEN 'pg_conversion'::regclass THEN SELECT conowner INTO owner FROM pg_conversion WHERE oid = object;
        WHEN 'pg_operator'::regclass THEN SELECT oprowner INTO owner FROM pg_operator WHERE oid = object;
        WHEN 'pg_opclass'::regclass THEN SELECT opcowner INTO owner FROM pg_opclass WHERE oid = object;
        WHEN 'pg_opfamily'::regclass THEN SELECT opfowner INTO owner FROM pg_opfamily WHERE oid = object;
        WHEN 'pg_statistic_ext'::regclass THEN SELECT stxowner INTO owner FROM pg_statistic_ext WHERE oid = object;
        WHEN 'pg_ts_config'::regclass THEN SELECT cfgowner INTO owner FROM pg_ts_config WHERE oid = object;
        WHEN 'pg_ts_dict'::regclass THEN SELECT dictowner INTO owner FROM pg_ts_dict WHERE oid = object;
        WHEN 'pg_largeobject'::regclass THEN SELECT lomowner INTO owner FROM pg_largeobject_metadata WHERE oid = object;
        ELSE NULL;
    END CASE;
    RETURN pg_get_userbyid(owner);
END $$;

-- The catalogs that owner_of knows, and whose objects are in a schema.
CREATE FUNCTION rolegate_wall.has_owners(class oid) RETURNS boolean LANGUAGE sql IMMUTABLE
RETURN class = ANY ('{pg_class, pg_proc, pg_type, pg_collation, pg_conversion, pg_operator, pg_opclass, pg_opfamily,
                      pg_statistic_ext, pg_ts_config, pg_ts_dict}'::regclass[]);

-- The table whose column owns a sequence.
CREATE FUNCTION rolegate_wall.table_of(sequence oid) RETURNS oid LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (SELECT d.refobjid FROM pg_depend d
            WHERE d.classid = 'pg_class'::regclass AND d.objid = sequence AND d.refclassid = 'pg_class'::regclass
              AND d.refobjsubid > 0 AND d.deptype IN ('a', 'i') LIMIT 1);
END $$;

-- Indexes, columns' sequences and the insides of composite types change owner only with what they belong to.
CREATE FUNCTION rolegate_wall.follows(class oid, object oid) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN class = 'pg_class'::regclass AND EXISTS (
        SELECT FROM pg_class c WHERE c.oid = object
        AND (c.relkind IN ('i', 'I', 'c', 't') OR c.relkind = 'S' AND rolegate_wall.table_of(c.oid) IS NOT NULL));
END $$;

-- The relations and functions that a view, a table's rules or a SQL-standard function body refer to.
CREATE FUNCTION rolegate_wall.uses(class oid, object oid) RETURNS TABLE (used_class oid, used oid, schema name)
LANGUAGE sql STABLE AS $$
    SELECT d.refclassid, d.refobjid, n.nspname
    FROM (SELECT 'pg_rewrite'::regclass::oid, r.oid FROM pg_rewrite r
          WHERE class = 'pg_class'::regclass AND r.ev_class = object
          UNION ALL SELECT class, object WHERE class = 'pg_proc'::regclass) AS source (classid, objid)
    JOIN pg_depend d USING (classid, objid)
    JOIN pg_namespace n ON n.oid = CASE d.refclassid
        WHEN 'pg_class'::regclass THEN (SELECT relnamespace FROM pg_class WHERE oid = d.refobjid)
        WHEN 'pg_proc'::regclass THEN (SELECT pronamespace FROM pg_proc WHERE oid = d.refobjid) END
$$;

-- Whether it uses another database with its owner's rights, which an owner role doesn't have there.
CREATE FUNCTION rolegate_wall.reaches_out(class oid, object oid, database bigint) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
DECLARE
    body pg_catalog.text;
BEGIN
    IF class = 'pg_proc'::regclass THEN
        SELECT prosrc || coalesce(proconfig::text, '') INTO body FROM pg_proc WHERE oid = object AND prosecdef;
        IF NOT FOUND THEN
            RETURN false;
        ELSIF body ~ format('\mrg_(?!%s_)[0-9]+_[0-9a-f]{16}\M', database) THEN
            RETURN true;
        END IF;
    END IF;
    RETURN EXISTS (
        SELECT FROM rolegate_wall.uses(class, object) u
        WHERE u.schema ~ format('^rg_(?!%s_)[0-9]+_[0-9a-f]{16}$', database));
END $$;

CREATE FUNCTION rolegate_wall.kind_of(class oid, object oid) RETURNS "char" LANGUAGE sql STABLE
RETURN (SELECT relkind FROM pg_class WHERE (tableoid, oid) = (class, object));

-- The upstream role that owns an object on behalf of `role`. A table never has the rights of other databases: whoever has
-- ALL on its own can run code as its owner, even by way of a parent or a domain.
CREATE FUNCTION rolegate_wall.owner_for(role bigint, database bigint, class oid, object oid) RETURNS name
LANGUAGE sql STABLE
RETURN CASE WHEN rolegate_wall.kind_of(class, object) IN ('r', 'p') THEN rolegate_wall.owner_role(role, database)
            WHEN rolegate_wall.reaches_out(class, object, database) THEN rolegate_wall.upstream_role(role)
            ELSE rolegate_wall.owner_role(role, database) END;

-- Who should own an object that `owner` has now. It never widens the rights that an object runs with: that is left
-- to those who hold the role.
CREATE FUNCTION rolegate_wall.rightful_owner(class oid, object oid, owner name, d rolegate.database) RETURNS name
LANGUAGE plpgsql STABLE AS $$
DECLARE
    holder rolegate.principal;
BEGIN
    SELECT * INTO holder FROM rolegate.principal WHERE upstream = owner AND account_id = d.account_id;
    IF holder.kind = 'owner' AND holder.database_id = d.id OR rolegate_wall.follows(class, object) THEN
        RETURN owner;
    ELSIF holder.kind = 'role' THEN
        RETURN rolegate_wall.owner_for(holder.id, d.id, class, object);
    ELSIF holder.kind = 'owner' THEN
        RETURN rolegate_wall.owner_role(holder.id, d.id);
    ELSIF d.adopted AND NOT rolegate_wall.is_ours(owner) THEN
        RETURN owner;
    -- EXPLAIN ANALYZE of a CREATE fires no event trigger, and may leave the login as the owner. Every user holds PUBLIC.
    ELSIF rolegate_wall.is_ours(owner) AND rolegate_wall.runs_as_owner(class, object) THEN
        RETURN (SELECT upstream FROM rolegate.principal
                WHERE account_id = d.account_id AND database_id = d.id AND kind = 'owner' AND name = 'public');
    END IF;
    RETURN rolegate_wall.owner_role(d.admin_id, d.id);
END $$;

CREATE FUNCTION rolegate_wall.giving(class oid, object oid, owner name) RETURNS text LANGUAGE sql STABLE AS $$
    SELECT format('ALTER %s %s OWNER TO %I',
                  CASE WHEN class = 'pg_proc'::regclass THEN 'ROUTINE'
                       WHEN class = 'pg_statistic_ext'::regclass THEN 'STATISTICS' ELSE type END,
                  identity, owner)
    FROM pg_identify_object(class, object, 0)
$$;

-- Give a table, view, sequence or function the key that grants refer to. `witnessed` says that its origin is known.
CREATE FUNCTION rolegate_wall.register(class oid, object oid, witnessed boolean DEFAULT false) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF NOT witnessed AND rolegate_wall.is_unrecorded(class, object) THEN
        INSERT INTO rolegate.authored (relation, limited)
        SELECT object, true FROM rolegate.schema s JOIN rolegate.database d ON d.id = s.database_id
        WHERE s.upstream = rolegate_wall.schema_of(class, object) AND d.adopted AND NOT s.read_only ON CONFLICT DO NOTHING;
    END IF;
    IF class = 'pg_proc'::regclass THEN
        INSERT INTO rolegate.object (routine) VALUES (object) ON CONFLICT DO NOTHING;
    ELSIF class = 'pg_class'::regclass THEN
        INSERT INTO rolegate.object (relation)
        SELECT oid FROM pg_class WHERE oid = object AND relkind IN ('r', 'p', 'f', 'v', 'm', 'S') ON CONFLICT DO NOTHING;
    END IF;
END $$;

-- Tell this session and every proxy that a database's catalog has changed. Null is for temporary objects.
CREATE FUNCTION rolegate_wall.announce(database bigint) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM set_config('rolegate.ddl', 'on', true);
    IF database IS NOT NULL THEN
        -- The change must not commit between a borrowed statement's verdict and its run: see borrowing.sql.
        PERFORM pg_advisory_xact_lock_shared(rolegate_wall.ddl_lock()) WHERE rolegate_wall.is_ours(session_user);
        PERFORM pg_notify(rolegate.channel(), database::text);
    END IF;
END $$;
