-- Taking built-ins away from PUBLIC, and giving them back.

CREATE OR REPLACE FUNCTION rolegate_catalog.built_in_acls()
RETURNS TABLE (kind text, id oid, identity text, column_name name, acl aclitem[], initial aclitem[])
LANGUAGE sql STABLE AS $$
    SELECT 'TABLE', oid, oid::regclass::text, ''::name, relacl, acldefault('r', relowner)
    FROM pg_class WHERE oid < 16384
    UNION ALL
    SELECT 'TABLE', attrelid, attrelid::regclass::text, attname, attacl, NULL
    FROM pg_attribute WHERE attrelid < 16384 AND attacl IS NOT NULL
    UNION ALL
    SELECT 'FUNCTION', oid, oid::regprocedure::text, '', proacl, acldefault('f', proowner)
    FROM pg_proc WHERE oid < 16384
$$;

CREATE OR REPLACE FUNCTION rolegate_catalog.access_to(kind text, identity text, column_name name) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN CASE WHEN kind = 'FUNCTION' THEN 'EXECUTE' WHEN column_name = '' THEN 'SELECT'
    ELSE 'SELECT (' || quote_ident(column_name) || ')' END || ' ON ' || kind || ' ' || identity;

-- Afterwards, exactly the objects in `closed` are sealed. `heirs` are the roles that get what PUBLIC lost.
CREATE OR REPLACE FUNCTION rolegate_catalog.seal(closed oid[], heirs regrole[]) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    entry pg_catalog.record;
BEGIN
    FOR entry IN
        SELECT b.*, rolegate_catalog.access_to(b.kind, b.identity, b.column_name) AS access
        FROM rolegate_catalog.built_in_acls() b
        WHERE b.id = ANY (closed) AND EXISTS (
            SELECT FROM aclexplode(coalesce(b.acl, b.initial))
            WHERE grantee = 0 AND privilege_type IN ('SELECT', 'EXECUTE')
        )
    LOOP
        INSERT INTO rolegate.sealed VALUES (entry.kind, entry.identity, entry.column_name, entry.acl::text)
        ON CONFLICT DO NOTHING;
        EXECUTE format('REVOKE %s FROM PUBLIC', entry.access);
        IF heirs IS NOT NULL THEN
            EXECUTE format('GRANT %s TO %s', entry.access, array_to_string(heirs, ', '));
        END IF;
    END LOOP;

    -- A new heir lacks what was sealed earlier.
    FOR entry IN
        SELECT rolegate_catalog.access_to(b.kind, b.identity, b.column_name) AS access
        FROM rolegate_catalog.built_in_acls() b JOIN rolegate.sealed s USING (kind, identity, column_name)
        WHERE heirs IS NOT NULL AND b.id = ANY (closed) AND NOT heirs::oid[] <@ ARRAY(
            SELECT grantee FROM aclexplode(b.acl) WHERE privilege_type IN ('SELECT', 'EXECUTE')
        )
    LOOP
        EXECUTE format('GRANT %s TO %s', entry.access, array_to_string(heirs, ', '));
    END LOOP;

    FOR entry IN
        SELECT s.*, rolegate_catalog.access_to(s.kind, s.identity, s.column_name) AS access, id
        FROM rolegate.sealed s,
            coalesce(CASE s.kind WHEN 'TABLE' THEN to_regclass(s.identity)::oid WHEN 'FUNCTION' THEN to_regprocedure(s.identity)::oid END) id
        WHERE s.kind <> 'DATABASE' AND id <> ALL (closed)
    LOOP
        EXECUTE format('GRANT %s TO PUBLIC', entry.access);
        IF heirs IS NOT NULL THEN
            EXECUTE format('REVOKE %s FROM %s', entry.access, array_to_string(heirs, ', '));
        END IF;
        -- What proxy/trust gave in its place.
        EXECUTE (SELECT coalesce('REVOKE ' || entry.access || ' FROM ' || string_agg(quote_ident(rolname), ', ') || ' CASCADE', '')
                 FROM pg_roles r WHERE rolname ~ ('^' || rolegate_catalog.prefix() || '_[a-z]+$') OR r.oid IN (
                     SELECT member FROM pg_auth_members WHERE roleid = to_regrole(rolegate_catalog.prefix() || '_runner')));
        -- GRANT can't bring back a null ACL, or the order of the entries. If nothing else differs, write the old one.
        IF entry.kind = 'FUNCTION' THEN
            UPDATE pg_proc SET proacl = entry.acl::aclitem[] WHERE oid = entry.id
                AND rolegate_catalog.same_acl(proacl, coalesce(entry.acl, acldefault('f', proowner)::text));
        ELSIF entry.column_name = '' THEN
            UPDATE pg_class SET relacl = entry.acl::aclitem[] WHERE oid = entry.id
                AND rolegate_catalog.same_acl(relacl, entry.acl);
        END IF;
        DELETE FROM rolegate.sealed
        WHERE (kind, identity, column_name) = (entry.kind, entry.identity, entry.column_name);
    END LOOP;
END $$;

CREATE OR REPLACE FUNCTION rolegate_catalog.same_acl(acl aclitem[], recorded text) RETURNS boolean LANGUAGE sql STABLE
RETURN acl::text[] @> recorded::text[] AND acl::text[] <@ recorded::text[];
