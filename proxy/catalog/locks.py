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

# The plain count is much the cheaper, and is nearly always enough. The rest comes from one reading of the table: with
# two, whoever filled it could be gone by the second, and leave a bystander as the largest holder.
HOLDERS_IF_NEARLY_FULL = f"""
    WITH holding AS MATERIALIZED (
        SELECT DISTINCT pid, {_OBJECT} FROM {_IN_TABLE} AND (SELECT count(*) FROM {_IN_TABLE}) > {SIZE}
    )
    SELECT pid, count(*) AS locks FROM holding
    WHERE (SELECT greatest(count(*), sum(holders) / 2)
           FROM (SELECT count(*) AS holders FROM holding GROUP BY {_OBJECT}) AS object) > {SIZE}
    GROUP BY pid
"""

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
        WHILE EXISTS (
            SELECT FROM ({HOLDERS_IF_NEARLY_FULL}) AS holder
            WHERE pid = pg_backend_pid() AND locks > current_setting('max_locks_per_transaction')::integer
        ) LOOP
            IF clock_timestamp() > patience THEN
                RAISE out_of_memory USING MESSAGE = 'PostgreSQL''s lock table is nearly full';
            END IF;
            PERFORM pg_sleep(0.25);
        END LOOP;
        RETURN true;
    END $$
"""
