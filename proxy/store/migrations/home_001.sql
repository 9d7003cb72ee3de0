-- The policy store. Only the home database has it, and only administrative connections use it.
-- Whatever takes a lock is one statement, so that a frozen or cut-off proxy is never left holding one.

CREATE TABLE rolegate.installation (
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    prefix text NOT NULL,
    secret bytea NOT NULL,
    extensions text[]              -- those that tenants may create, as the last proxy to start was told; null: the default
);

-- Accounts, users, roles and databases.
CREATE SEQUENCE rolegate.id;

-- Counts the writes to rolegate.account. The row's lock makes them visible in that order.
CREATE TABLE rolegate.revision (
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    latest bigint NOT NULL
);
INSERT INTO rolegate.revision (latest) VALUES (0);

-- A dropped account keeps a row with no name and no document, until the wall and the workers have caught up.
CREATE TABLE rolegate.account (
    id bigint PRIMARY KEY,
    name text UNIQUE,              -- folded
    document json,
    version bigint NOT NULL,
    ticket uuid NOT NULL,          -- of the change that wrote it. Unlike the version, no restore makes it ambiguous
    revision bigint NOT NULL,
    changed_at timestamptz NOT NULL,
    upstreams text[] NOT NULL,     -- its upstream databases other than this one
    converged bigint NOT NULL DEFAULT 0,  -- the version that the second wall has reached
    converged_at timestamptz,
    unsettled boolean NOT NULL DEFAULT false  -- DDL from before converged_at may still commit in `upstreams`
);
CREATE INDEX ON rolegate.account (revision);
CREATE INDEX ON rolegate.account (id) WHERE converged < version;
CREATE INDEX ON rolegate.account (id) WHERE unsettled;

-- What the wall has yet to do that the document can't say.
CREATE TABLE rolegate.task (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    account_id bigint NOT NULL,
    task json NOT NULL
);

CREATE TABLE rolegate.history (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    time timestamptz NOT NULL,
    account_id bigint,             -- where the statement ran
    affected bigint[] NOT NULL,    -- the accounts that its transaction changed
    entry json NOT NULL
);
CREATE INDEX ON rolegate.history (account_id);

CREATE TABLE rolegate.observation (
    account_id bigint NOT NULL,
    user_id bigint NOT NULL,
    digest bytea NOT NULL,
    record json NOT NULL,
    count bigint NOT NULL,
    last_seen timestamptz NOT NULL,
    PRIMARY KEY (account_id, user_id, digest)
);

CREATE TABLE rolegate.worker (
    name text PRIMARY KEY,         -- the application_name of its administrative connections
    revision bigint NOT NULL,      -- acknowledged
    expires_at timestamptz NOT NULL
);

-- Questions from one worker to the others, and their answers.
CREATE UNLOGGED TABLE rolegate.message (
    question uuid NOT NULL,
    answerer text NOT NULL,        -- empty for the question itself
    body json NOT NULL,
    sent_at timestamptz NOT NULL DEFAULT clock_timestamp(),
    PRIMARY KEY (question, answerer)
);

-- The queue for locks. A claim is granted when no earlier one shares a name with it.
CREATE TABLE rolegate.claim (
    place bigint GENERATED ALWAYS AS IDENTITY,
    ticket uuid PRIMARY KEY,
    names text[] NOT NULL,
    holder text NOT NULL,
    outboxes text[],               -- for a policy change, the databases where it may commit; null for the wall
    seen_at timestamptz NOT NULL,
    granted_at timestamptz
);

CREATE FUNCTION rolegate.backends_of(holder text) RETURNS SETOF integer
LANGUAGE sql
AS $$
    SELECT a.pid FROM pg_stat_get_activity(NULL) a JOIN pg_roles r ON r.oid = a.usesysid
    WHERE a.application_name = holder AND r.rolsuper
$$;

CREATE FUNCTION rolegate.is_abandoned(claim rolegate.claim) RETURNS boolean
LANGUAGE sql
AS $$
    SELECT claim.seen_at < clock_timestamp() - interval '4 s'
        OR NOT EXISTS (SELECT FROM rolegate.backends_of(claim.holder))
$$;

-- Joins the queue, or asks again. Returns the first claim in the way, or else the caller's own, now granted.
-- Returns nothing if the caller's claim was taken away.
CREATE FUNCTION rolegate.take_turn(mine uuid, wanted text[], me text, databases text[], joining boolean)
RETURNS TABLE (ticket uuid, outboxes text[], overdue boolean, epoch bigint)
LANGUAGE plpgsql
AS $$
DECLARE
    my_place bigint;
BEGIN
    -- Whatever rests on the claim commits later, and flushes this with it.
    SET LOCAL synchronous_commit = off;
    IF joining THEN
        PERFORM FROM rolegate.installation FOR UPDATE;
        INSERT INTO rolegate.claim (ticket, names, holder, outboxes, seen_at)
        VALUES (mine, wanted, me, databases, clock_timestamp()) RETURNING place INTO my_place;
    ELSE
        SELECT c.place INTO my_place FROM rolegate.claim c WHERE c.ticket = mine;
    END IF;
    RETURN QUERY
        SELECT c.ticket, c.outboxes, rolegate.is_abandoned(c)
               OR c.outboxes IS NOT NULL AND (c.granted_at < clock_timestamp() - interval '5 s') IS TRUE, NULL::bigint
        FROM rolegate.claim c WHERE c.place < my_place AND c.names && wanted ORDER BY c.place LIMIT 1;
    IF NOT FOUND THEN
        RETURN QUERY
            UPDATE rolegate.claim c SET granted_at = clock_timestamp() WHERE c.ticket = mine
            RETURNING c.ticket, c.outboxes, false, extract(epoch FROM c.granted_at)::bigint;
    END IF;
END
$$;

-- Takes the wall from a holder that went quiet. Should it wake, it finds its connections closed and its claim gone.
CREATE FUNCTION rolegate.evict(given uuid) RETURNS void
LANGUAGE plpgsql
AS $$
DECLARE
    evicted rolegate.claim;
BEGIN
    DELETE FROM rolegate.claim c WHERE c.ticket = given AND rolegate.is_abandoned(c) RETURNING * INTO evicted;
    IF evicted.granted_at IS NULL OR evicted.holder = current_setting('application_name') THEN
        RETURN;
    END IF;
    FOR attempt IN 1..200 LOOP
        PERFORM pg_stat_clear_snapshot();
        PERFORM pg_terminate_backend(pid) FROM rolegate.backends_of(evicted.holder) pid;
        IF NOT FOUND THEN
            RETURN;
        END IF;
        PERFORM pg_sleep(0.01);
    END LOOP;
    RAISE lock_not_available USING MESSAGE = format('the connections of "%s" are still open', evicted.holder);
END
$$;

-- Ends a claim by writing its change. Does nothing if it has ended already, or if a document moved meanwhile.
CREATE FUNCTION rolegate.write_change(given uuid, change json) RETURNS text
LANGUAGE plpgsql
AS $$
DECLARE
    this_revision bigint;
    affected bigint[];
    written record;
BEGIN
    DELETE FROM rolegate.claim WHERE ticket = given;
    IF NOT FOUND THEN
        RETURN 'ended';
    END IF;
    UPDATE rolegate.revision SET latest = latest + 1 RETURNING latest INTO this_revision;
    IF EXISTS (SELECT FROM json_to_recordset(change -> 'accounts') AS n(id bigint, version bigint)
               WHERE n.version <> coalesce((SELECT a.version FROM rolegate.account a WHERE a.id = n.id), 0) + 1) THEN
        RETURN 'stale';
    END IF;

    -- Drops go first, as a new account may take the name.
    FOR written IN
        SELECT * FROM json_to_recordset(change -> 'accounts')
            AS n(id bigint, name text, document json, version bigint, upstreams text[])
        ORDER BY n.name NULLS FIRST
    LOOP
        INSERT INTO rolegate.account (id, name, document, version, ticket, revision, changed_at, upstreams)
        VALUES (written.id, written.name, written.document, written.version, given, this_revision, clock_timestamp(),
                written.upstreams)
        ON CONFLICT (id) DO UPDATE
        SET name = excluded.name, document = excluded.document, version = excluded.version, ticket = excluded.ticket,
            revision = excluded.revision, changed_at = excluded.changed_at, upstreams = excluded.upstreams;
        IF written.name IS NULL THEN
            DELETE FROM rolegate.history WHERE account_id = written.id;
            DELETE FROM rolegate.observation WHERE account_id = written.id;
        END IF;
        affected := affected || written.id;
    END LOOP;

    INSERT INTO rolegate.task (account_id, task)
    SELECT (t ->> 'account')::bigint, t -> 'task' FROM json_array_elements(change -> 'tasks') t;
    INSERT INTO rolegate.history (time, account_id, affected, entry)
    SELECT now(), (change ->> 'account')::bigint, coalesce(affected, '{}'), entry
    FROM json_array_elements(change -> 'history') entry;
    RETURN 'written';
END
$$;

-- Has every worker read these accounts again. Returns the revision that they will acknowledge.
CREATE FUNCTION rolegate.announce(accounts bigint[]) RETURNS bigint
LANGUAGE plpgsql
AS $$
DECLARE
    this_revision bigint;
BEGIN
    UPDATE rolegate.revision SET latest = latest + 1 RETURNING latest INTO this_revision;
    UPDATE rolegate.account SET revision = this_revision WHERE id = ANY (accounts);
    PERFORM pg_notify(rolegate.channel(), 'policy');
    RETURN this_revision;
END
$$;

-- Ends a claim on the wall by recording how far it got. In one step with the announcement, so that a kill can't
-- leave the workers with what they cached before the wall moved. Returns null if the claim was taken away.
CREATE FUNCTION rolegate.finish_wall(given uuid, account_id bigint, reached bigint, tasks bigint[]) RETURNS bigint
LANGUAGE plpgsql
AS $$
DECLARE
    this_revision bigint;
BEGIN
    DELETE FROM rolegate.claim WHERE ticket = given;
    IF NOT FOUND THEN
        RETURN NULL;
    END IF;
    this_revision := rolegate.announce(ARRAY[account_id]);
    UPDATE rolegate.account SET converged = reached, converged_at = clock_timestamp(), unsettled = upstreams <> '{}'
    WHERE id = account_id AND converged < reached;
    DELETE FROM rolegate.task WHERE id = ANY (tasks);
    RETURN this_revision;
END
$$;

REVOKE ALL ON FUNCTION rolegate.backends_of, rolegate.is_abandoned, rolegate.take_turn, rolegate.evict,
    rolegate.write_change, rolegate.announce, rolegate.finish_wall FROM PUBLIC;
