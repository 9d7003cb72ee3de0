"""When PostgreSQL's lock table counts as nearly full, and the brake on advisory locks that then applies."""

SIZE = """(current_setting('max_locks_per_transaction')::bigint * (
    current_setting('max_connections')::integer + current_setting('max_prepared_transactions')::integer
    + current_setting('max_worker_processes')::integer + current_setting('max_wal_senders')::integer
    + coalesce(current_setting('autovacuum_worker_slots', true), current_setting('autovacuum_max_workers'))::integer
))"""
"""PostgreSQL promises room for this many locked objects, and for twice as many holders of them.

It then goes on into spare memory, for a tenth more at least. That margin keeps the other accounts working.
"""

_OBJECT = "locktype, database, relation, page, tuple, virtualxid, transactionid, classid, objid, objsubid"
_IN_TABLE = "pg_lock_status() WHERE NOT fastpath AND mode <> 'SIReadLock'"

HOLDINGS = f"SELECT DISTINCT pid, {_OBJECT} FROM {_IN_TABLE}"

# The plain count is much the cheaper, and is nearly always enough.
NEARLY_FULL = f"""CASE WHEN (SELECT count(*) FROM {_IN_TABLE}) <= {SIZE} THEN false ELSE (
    SELECT greatest(count(*), sum(holders) / 2) > {SIZE}
    FROM (SELECT count(*) AS holders FROM ({HOLDINGS}) AS holding GROUP BY {_OBJECT}) AS object) END"""

# A loop takes locks faster than any worker can look, and would catch an error. So a session that holds more than its
# share waits here, for the worker to stop whoever holds most. Looking is dear, so it is done about 200 times on the way
# to a full table, at calls that tenant code can neither foresee nor choose.
BRAKE = f"""
    CREATE OR REPLACE FUNCTION rolegate_catalog.await_lock_room() RETURNS boolean LANGUAGE plpgsql AS $$
    DECLARE
        patience pg_catalog.timestamptz;
    BEGIN
        IF uuid_hash(gen_random_uuid()) % ({SIZE} / 200 + 1) <> 0 THEN
            RETURN true;
        END IF;
        patience := clock_timestamp() + interval '5 s';
        WHILE {NEARLY_FULL} LOOP
            EXIT WHEN (SELECT count(*) FROM {_IN_TABLE} AND pid = pg_backend_pid())
                <= current_setting('max_locks_per_transaction')::integer;
            IF clock_timestamp() > patience THEN
                RAISE out_of_memory USING MESSAGE = 'PostgreSQL''s lock table is nearly full';
            END IF;
            PERFORM pg_sleep(0.25);
        END LOOP;
        RETURN true;
    END $$
"""
