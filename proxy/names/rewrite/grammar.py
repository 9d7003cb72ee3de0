"""Where PostgreSQL's grammar and built-in functions take or give the names of schemas."""

NAME_LISTS = frozenset(
    {
        "cfgname",  # ALTER TEXT SEARCH CONFIGURATION
        "collation",  # an index or partition element
        "collname",  # COLLATE, ALTER COLLATION
        "conversion_name",
        "defnames",  # CREATE AGGREGATE, OPERATOR, TYPE, COLLATION, STATISTICS, TEXT SEARCH ...
        "dictname",
        "domainname",
        "func_name",  # CREATE CONVERSION
        "funcname",  # CREATE FUNCTION, CREATE TRIGGER
        "handler_name",
        "method",  # TABLESAMPLE
        "name",  # OPERATOR(...)
        "objname",  # a function, aggregate or operator with its arguments
        "opclass",
        "opclassname",
        "operName",  # OPERATOR(...) ANY (SELECT ...)
        "opfamilyname",
        "order_family",
        "plhandler",
        "plinline",
        "plvalidator",
        "typeName",  # CREATE TYPE ... AS ENUM or RANGE, ALTER TYPE, ALTER DOMAIN
        "useOp",  # ORDER BY ... USING
    }
)
"""Fields that, when they hold a list, hold a possibly qualified name without a location."""

NEW_NAMES = {
    "CreateConversionStmt": "conversion_name",
    "CreateDomainStmt": "domainname",
    "CreateEnumStmt": "typeName",
    "CreateFunctionStmt": "funcname",
    "CreateOpClassStmt": "opclassname",
    "CreateOpFamilyStmt": "opfamilyname",
    "CreateRangeStmt": "typeName",
    "CreateStatsStmt": "defnames",
    "DefineStmt": "defnames",
    "CompositeTypeStmt": "typevar",
    "CreateSeqStmt": "sequence",
    "CreateStmt": "relation",
    "ViewStmt": "view",
    "intoClause": "rel",
    "into": "rel",
}
"""The field that names what a statement creates. It means neither a catalog nor a member of an extension."""

OBJECT_KINDS = {
    "AlterExtensionContentsStmt": "objtype",
    "AlterObjectDependsStmt": "objectType",
    "AlterObjectSchemaStmt": "objectType",
    "AlterOwnerStmt": "objectType",
    "CommentStmt": "objtype",
    "DropStmt": "removeType",
    "GrantStmt": "objtype",
    "RenameStmt": "renameType",
    "SecLabelStmt": "objtype",
}
"""Statements that take any kind of object in `object` or `objects`, and the field that says which."""

PARTS_OF_RELATIONS = frozenset({"OBJECT_COLUMN"})
"""Written as `[schema.]relation.part`."""
ON_RELATIONS = frozenset({"OBJECT_POLICY", "OBJECT_RULE", "OBJECT_TABCONSTRAINT", "OBJECT_TRIGGER"})
"""Written as `name ON [schema.]relation`, but with the name last in the tree."""
USING_METHODS = frozenset({"OBJECT_OPCLASS", "OBJECT_OPFAMILY"})
"""Written as `[schema.]name USING method`, but with the method first in the tree."""

SESSION_VALUES = {
    "SVFOP_CURRENT_CATALOG": "current_catalog",
    "SVFOP_CURRENT_ROLE": "current_role",
    "SVFOP_CURRENT_SCHEMA": "current_schema",
    "SVFOP_CURRENT_USER": "current_user",
    "SVFOP_SESSION_USER": "session_user",
    "SVFOP_USER": "user",
}
"""Each keyword has a function of its own name, so a result column keeps its name too."""

ADDED_FUNCTIONS = frozenset({"current_account_name"})

REG_TYPES = {
    "regclass": "upstream_name",
    "regcollation": "upstream_name",
    "regconfig": "upstream_name",
    "regdictionary": "upstream_name",
    "regoper": "upstream_name",
    "regoperator": "upstream_name",
    "regproc": "upstream_name",
    "regprocedure": "upstream_name",
    "regtype": "upstream_name",
    "regnamespace": "upstream_namespace",
    "regrole": "upstream_role",
}
"""The types that read and print names, and the function that translates a value known only at run time."""

TEXT_TYPES = frozenset({"bpchar", "name", "text", "varchar"})

REGCLASS_FUNCTIONS = frozenset(
    """
    brin_desummarize_range brin_summarize_new_values brin_summarize_range currval gin_clean_pending_list nextval
    pg_column_is_updatable pg_get_replica_identity_index pg_index_column_has_property pg_index_has_property
    pg_indexes_size pg_partition_ancestors pg_partition_root pg_partition_tree pg_relation_filenode
    pg_relation_filepath pg_relation_is_publishable pg_relation_is_updatable pg_relation_size pg_sequence_last_value
    pg_get_sequence_data pg_table_size pg_total_relation_size regclass setval table_to_xml table_to_xml_and_xmlschema
    table_to_xmlschema
    """.split()  # noqa: SIM905
)
"""Their first argument is a regclass."""

TEXT_SEARCH_FUNCTIONS = {
    "json_to_tsvector": ("regconfig", 3),
    "jsonb_to_tsvector": ("regconfig", 3),
    "phraseto_tsquery": ("regconfig", 2),
    "plainto_tsquery": ("regconfig", 2),
    "to_tsquery": ("regconfig", 2),
    "to_tsvector": ("regconfig", 2),
    "ts_debug": ("regconfig", 2),
    "ts_headline": ("regconfig", 3),
    "ts_lexize": ("regdictionary", 2),
    "websearch_to_tsquery": ("regconfig", 2),
}
"""The type of the first argument, in the overloads with at least that many arguments."""

REG_FUNCTIONS = frozenset(
    {"get_current_ts_config", "pg_get_replica_identity_index", "pg_typeof"}
    | {"pg_partition_ancestors", "pg_partition_root"}
    | {f"to_{name}" for name in REG_TYPES}
)
"""They return values of a reg type."""

REG_TABLE_FUNCTIONS = {
    "pg_partition_ancestors": {"relid": True},
    "pg_partition_tree": {"relid": True, "parentrelid": True, "isleaf": False, "level": False},
}
"""The columns that they return, and whether each has a reg type."""

PRINTING_FUNCTIONS = frozenset({"concat", "concat_ws", "format"})
"""They turn arguments of any type into text."""

REG_COLUMNS = frozenset(
    """
    aggcombinefn aggdeserialfn aggfinalfn aggfnoid aggminvtransfn aggmfinalfn aggmtransfn aggserialfn aggtransfn
    amproc conproc oprcode oprjoin oprrest prosupport rngcanonical rngsubdiff typanalyze typinput typmodin typmodout
    typoutput typreceive typsend typsubscript
    """.split()  # noqa: SIM905
)
"""Columns of the catalogs whose type is regproc."""

NOTABLE_WORDS = frozenset().union(
    SESSION_VALUES.values(), ADDED_FUNCTIONS, REG_TYPES, REGCLASS_FUNCTIONS, TEXT_SEARCH_FUNCTIONS, REG_FUNCTIONS
)
"""With the replaced built-ins, all that may need translating in a query that has no dotted name."""
