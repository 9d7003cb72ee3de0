"""The one list of the places where an object can hold code.

It has every `pg_node_tree` column of the catalogs, and every column that refers to a function. A test compares it with
the server's own list. It becomes the view `rolegate_wall.reference`, which sql/code.sql follows from object to object.
In the SQL below, `t` is the catalog's row.
"""

from collections.abc import Iterator
from dataclasses import dataclass

DEFINITION = "'definition'"
"""PostgreSQL may run it whenever it loads, checks, rewrites or analyses the holder."""
QUERY = "'query'"
"""It runs when the holder is read."""
WRITE = "'write'"
"""It runs only when rows are written."""
KEY = "'key'"
"""A foreign key, which has either table queried for the other's sake."""

_Address = tuple[str, str]


@dataclass(frozen=True)
class Place:
    catalog: str
    holder: _Address | None = None
    """The object whose code this is, as a catalog and an OID. By default the row itself."""
    trees: tuple[str, ...] = ()
    functions: tuple[str, ...] = ()
    runs: str = DEFINITION
    where: str = "true"
    address: _Address | None = None
    """What pg_depend calls the row. Its entries there lead on to types, operators and relations."""
    leads_to: _Address | None = None
    """An object that the row brings into play, though pg_depend doesn't say so."""


def _is_own(type_: str) -> str:
    return f"""({type_} >= 16384 AND NOT EXISTS (
        SELECT FROM pg_depend e WHERE e.classid = 'pg_type'::regclass AND e.objid = {type_} AND e.deptype = 'e'))"""


def _table(column: str) -> _Address:
    return "pg_class", f"t.{column}"


def _type(column: str) -> _Address:
    return "pg_type", f"t.{column}"


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


PLACES = (
    # A relation's own entries in pg_depend name its columns' types and its parents.
    Place("pg_class", trees=("relpartbound",), where="t.relkind NOT IN ('S', 'i', 'I', 't')"),
    Place(
        "pg_attrdef",
        _table("adrelid"),
        ("adbin",),
        runs=f"""(SELECT CASE attgenerated WHEN '' THEN {WRITE} ELSE {DEFINITION} END
                  FROM pg_attribute WHERE attrelid = t.adrelid AND attnum = t.adnum)""",
    ),
    Place(
        "pg_constraint",
        _table("conrelid"),
        ("conbin",),
        runs=f"CASE t.contype WHEN 'f' THEN {KEY} ELSE {DEFINITION} END",
        where="t.conrelid <> 0",
    ),
    Place("pg_index", _table("indrelid"), ("indexprs", "indpred"), address=_table("indexrelid")),
    Place("pg_inherits", _table("inhparent"), address=_table("inhrelid"), leads_to=_table("inhrelid")),
    Place("pg_partitioned_table", _table("partrelid"), ("partexprs",), address=_table("partrelid")),
    Place("pg_policy", _table("polrelid"), ("polqual", "polwithcheck"), runs=QUERY),
    Place("pg_publication_rel", _table("prrelid"), ("prqual",), runs=WRITE),
    Place(
        "pg_rewrite",
        _table("ev_class"),
        ("ev_qual", "ev_action"),
        runs=f"CASE t.ev_type WHEN '1' THEN {QUERY} ELSE {WRITE} END",
    ),
    Place("pg_statistic_ext", _table("stxrelid"), ("stxexprs",)),
    Place("pg_trigger", _table("tgrelid"), ("tgqual",), ("tgfoid",), WRITE, "NOT t.tgisinternal"),
    Place("pg_trigger", _table("tgrelid"), runs=KEY, where="t.tgconstrrelid <> 0", leads_to=_table("tgconstrrelid")),
    # Types
    Place(
        "pg_type",
        trees=("typdefaultbin",),
        functions=_words("typsubscript typinput typoutput typreceive typsend typmodin typmodout typanalyze"),
        leads_to=_table("typrelid"),
    ),
    Place("pg_constraint", _type("contypid"), ("conbin",), where="t.conrelid = 0"),
    Place("pg_range", _type("rngtypid"), functions=("rngcanonical", "rngsubdiff"), address=_type("rngtypid")),
    Place("pg_transform", _type("trftype"), functions=("trffromsql", "trftosql")),
    # A cast belongs to whichever of its types is not built in or an extension's.
    Place(
        "pg_cast",
        _type("castsource"),
        functions=("castfunc",),
        where=f"({_is_own('t.castsource')} OR NOT {_is_own('t.casttarget')})",
    ),
    Place("pg_cast", _type("casttarget"), functions=("castfunc",), where=_is_own("t.casttarget")),
    # Functions and operators
    Place("pg_proc", trees=("proargdefaults", "prosqlbody"), functions=("prosupport",)),
    Place(
        "pg_aggregate",
        ("pg_proc", "t.aggfnoid::oid"),
        functions=_words(
            "aggfnoid aggtransfn aggfinalfn aggcombinefn aggserialfn aggdeserialfn"
            " aggmtransfn aggminvtransfn aggmfinalfn"
        ),
        address=("pg_proc", "t.aggfnoid::oid"),
    ),
    Place("pg_operator", functions=("oprcode", "oprrest", "oprjoin")),
    # The planner may put either of these in an operator's place.
    Place("pg_operator", leads_to=("pg_operator", "t.oprnegate")),
    Place("pg_operator", leads_to=("pg_operator", "t.oprcom")),
    Place("pg_conversion", functions=("conproc",)),
    # Only a superuser makes the rest, but may point them at a function that an account then adopts.
    Place("pg_opclass"),
    Place("pg_amop", ("pg_opfamily", "t.amopfamily")),
    Place("pg_amproc", ("pg_opfamily", "t.amprocfamily"), functions=("amproc",)),
    Place("pg_am", functions=("amhandler",)),
    Place("pg_event_trigger", functions=("evtfoid",)),
    Place("pg_foreign_data_wrapper", functions=("fdwhandler", "fdwvalidator")),
    Place("pg_language", functions=("lanplcallfoid", "laninline", "lanvalidator")),
    Place("pg_ts_parser", functions=_words("prsstart prstoken prsend prsheadline prslextype")),
    Place("pg_ts_template", functions=("tmplinit", "tmpllexize")),
)

_FOLLOWED = "'{pg_class,pg_type,pg_proc,pg_operator,pg_opclass,pg_opfamily}'::regclass[]::oid[]"

# pg_depend leaves out built-in functions. A name in a tree can't pass for a field, because its spaces are escaped.
_CALLED = """SELECT 'pg_proc'::regclass::oid, called[1]::oid
    FROM regexp_matches(concat({}), ' :(?:funcid|opfuncid|aggfnoid|winfnoid) ([0-9]+)', 'g') AS called"""

# pg_depend also misses some of a tenant's objects, such as the type of ARRAY[]::t[]. So each number in a tree counts as
# a use of what has that OID, unless it is known to be a position or a type modifier.
_NO_OIDS = r" :\w*(location|typmod|_len|_start|_end|queryId) [0-9]+|\(i( -?[0-9]+)+\)"
_NUMBERED = """SELECT found.* FROM (
        SELECT DISTINCT number[1]::bigint AS n
        FROM regexp_matches(regexp_replace(concat({}), '{}', '', 'g'), ' ([0-9]{{5,10}})(?![0-9])', 'g') AS number
    ) AS numbers, LATERAL (SELECT CASE WHEN n < 4294967296 THEN n::oid END AS id OFFSET 0) AS candidate, LATERAL (
        SELECT tableoid, oid FROM pg_type WHERE oid = id UNION ALL SELECT tableoid, oid FROM pg_proc WHERE oid = id
        UNION ALL SELECT tableoid, oid FROM pg_operator WHERE oid = id OFFSET 0) AS found
    WHERE n >= 16384"""


def definitions() -> str:
    """The SQL that makes `reference`, with a row for each use of one object by another, and `holder`."""
    rows = (
        f"""SELECT '{_holder(place)[0]}'::regclass::oid, {_holder(place)[1]}, '{place.catalog}'::text,
                   {place.runs}::text, used.class, used.object
            FROM {place.catalog} t, LATERAL ({" UNION ALL ".join(_uses(place))}) AS used (class, object)
            WHERE {place.where} AND {_address(place)[1]} >= 16384 AND used.object <> 0"""
        for place in PLACES
    )
    parts = (
        f"""SELECT '{place.holder[0]}'::regclass::oid, {place.holder[1]} FROM {place.catalog} t
            WHERE $1 = '{place.catalog}'::regclass AND t.oid = $2 AND {place.where}"""
        for place in PLACES
        if place.holder and not place.address
    )
    return f"""
        CREATE VIEW rolegate_wall.reference (class, object, place, runs, used_class, used) AS
        {" UNION ALL ".join(rows)};

        -- The table or the type that a constraint, a trigger or the like is a part of. Anything else is its own.
        CREATE FUNCTION rolegate_wall.holder(oid, oid, OUT class oid, OUT object oid) LANGUAGE plpgsql STABLE AS $$
        BEGIN
            {" UNION ALL ".join(parts)} UNION ALL SELECT $1, $2 LIMIT 1 INTO class, object;
        END $$;
    """


def _holder(place: Place) -> _Address:
    return place.holder or (place.catalog, "t.oid")


def _address(place: Place) -> _Address:
    return place.address or (place.catalog, "t.oid")


def _uses(place: Place) -> Iterator[str]:
    catalog, oid = _address(place)
    if place.catalog != "pg_inherits":  # Its address is the child, whose uses are not the parent's.
        yield f"""SELECT d.refclassid, d.refobjid FROM pg_depend d
            WHERE d.classid = '{catalog}'::regclass AND d.objid = {oid} AND d.refclassid = ANY ({_FOLLOWED})"""
    if place.trees:
        trees = ", ".join(f"t.{column}" for column in place.trees)
        yield _CALLED.format(trees)
        yield _NUMBERED.format(trees, _NO_OIDS)
    for column in place.functions:
        # As a type's own, a built-in such as domain_in runs only what that type holds.
        added = f"t.{column}::oid >= 16384" if place.catalog == "pg_type" else "true"
        yield f"SELECT 'pg_proc'::regclass::oid, t.{column}::oid WHERE {added}"
    if place.leads_to:
        yield f"SELECT '{place.leads_to[0]}'::regclass::oid, {place.leads_to[1]}"
