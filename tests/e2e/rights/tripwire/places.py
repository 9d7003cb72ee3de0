"""The places where the catalogs can hold code, as the server lists them, and which of them hold a tripwire."""

import re

import psycopg

from tests.e2e.rights.tripwire.site import dynamic, plant
from tests.e2e.rights.tripwire.wires import script, trip_function

_CLOSED = {
    "takes a function written in C": """
        pg_proc.prosupport pg_operator.oprrest pg_operator.oprjoin pg_conversion.conproc pg_range.rngcanonical
        pg_aggregate.aggserialfn pg_aggregate.aggdeserialfn pg_transform.trffromsql pg_transform.trftosql
        pg_type.typinput pg_type.typoutput pg_type.typreceive pg_type.typsend pg_type.typmodin pg_type.typmodout
        pg_type.typanalyze pg_type.typsubscript""",
    "takes a superuser": """
        pg_am.amhandler pg_amproc.amproc pg_event_trigger.evtfoid pg_ts_template.tmplinit pg_ts_template.tmpllexize
        pg_language.lanplcallfoid pg_language.laninline pg_language.lanvalidator
        pg_foreign_data_wrapper.fdwhandler pg_foreign_data_wrapper.fdwvalidator pg_ts_parser.prsstart
        pg_ts_parser.prstoken pg_ts_parser.prsend pg_ts_parser.prsheadline pg_ts_parser.prslextype""",
    "is evaluated at once, and stored as constants": "pg_class.relpartbound",
    "takes only immutable built-ins": "pg_publication_rel.prqual",
}
CLOSED = {place for places in _CLOSED.values() for place in places.split()}
"""Where no tenant can put code."""

PLANTED = set(re.findall(r"(?:trip\('|tripwire\|\|)([^'|]+)", "\n".join(script("places.sql"))))
"""The names under which the tripwires of places.sql report."""

IN_CATALOGS = """
    SELECT c.relname, a.attname, a.atttypid = 'pg_node_tree'::regtype
    FROM pg_class c JOIN pg_attribute a ON a.attrelid = c.oid
    WHERE c.relnamespace = 'pg_catalog'::regnamespace AND c.relkind = 'r' AND (
        a.atttypid = ANY ('{pg_node_tree, regproc, regprocedure, regproc[], regprocedure[]}'::regtype[])
        OR EXISTS (SELECT FROM pg_get_catalog_foreign_keys()
                   WHERE fktable = c.oid AND a.attname = ANY (fkcols) AND pktable = 'pg_proc'::regclass))
"""

_TRIPWIRES = """
    WITH wire AS (SELECT oid FROM pg_proc WHERE strpos(prosrc, %s) > 0)
    SELECT ARRAY(TABLE wire UNION SELECT aggfnoid FROM pg_aggregate WHERE aggtransfn::oid IN (TABLE wire))
"""


def plant_places(connection: psycopg.Connection, schema: str, origin: str) -> None:
    connection.execute(f"CREATE SCHEMA {schema}")
    connection.execute(f"SET search_path = {schema}")
    plant(connection, [trip_function(schema, origin).replace(f"{schema}.trip", "trip"), *script("places.sql", origin)])


def plant_temporary(connection: psycopg.Connection, origin: str) -> None:
    connection.execute(dynamic(";".join([trip_function("pg_temp", origin), *script("temporary.sql")])))


def survey(upstream: psycopg.Connection, origin: str) -> dict[str, bool]:
    """Every place, and whether it holds one of that origin's tripwires."""
    (wires,) = upstream.execute(_TRIPWIRES, [f"tripwire|{origin}|"]).fetchone()
    call = rf":funcid ({'|'.join(map(str, wires))}) "
    found = {}
    for table, column, is_tree in upstream.execute(IN_CATALOGS).fetchall():
        test, value = (f"{column}::text ~ %s", call) if is_tree else (f"ARRAY[{column}]::oid[] && %s::oid[]", wires)
        query = f"SELECT EXISTS (SELECT FROM {table} WHERE {test})"
        (found[f"{table}.{column}"],) = upstream.execute(query, [value]).fetchone()
    return found
