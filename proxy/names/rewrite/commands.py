"""Statements that name a schema, a path, a channel or a role in a way of their own."""

from collections.abc import Callable

from policy.errors import FEATURE_NOT_SUPPORTED, UNDEFINED_OBJECT, SqlError
from policy.sql.tree import Node
from proxy.names.channels import client_channel, upstream_channel
from proxy.names.paths import upstream_entries
from proxy.names.quoting import quote_name, quote_string
from proxy.names.rewrite.draft import Draft
from proxy.names.rewrite.qualifiers import upstream_schema_name
from proxy.names.rewrite.settings import SETTINGS
from proxy.naming import CATALOG_SCHEMA, STORE_SCHEMA

_SHOWN_BY_FUNCTION = frozenset({"role", "search_path", "session_authorization"})


def rewrite_schema_names(draft: Draft, schemas: list[str]) -> None:
    """For `SCHEMA [IF EXISTS] a, b`."""
    source = draft.source
    index = source.find("schema") + 1
    while source.name(index) != schemas[0] or source.value(index + 1) == "exists":
        index += 1
    for offset, schema in enumerate(schemas):
        _replace_name(draft, index + 2 * offset, upstream_schema_name(draft.context, schema))


def _replace_name(draft: Draft, index: int, name: str) -> None:
    if name != draft.source.name(index):
        draft.replace(draft.source.span(index, index), quote_name(name))


def _set_schema(draft: Draft, fields: Node) -> None:
    _replace_name(draft, draft.source.last(), upstream_schema_name(draft.context, fields["newschema"]))


def _reindex(draft: Draft, fields: Node) -> None:
    if fields["kind"] == "REINDEX_OBJECT_SCHEMA":
        _replace_name(draft, draft.source.last(), upstream_schema_name(draft.context, fields["name"]))


def _set(draft: Draft, fields: Node) -> None:
    name = fields.get("name", "").lower()
    constants = [argument["A_Const"] for argument in fields.get("args", ()) if "A_Const" in argument]
    if fields["kind"] != "VAR_SET_VALUE" or not constants:
        return
    if name == "search_path":
        entries = [_constant_text(constant) for constant in constants]
        _replace_values(draft, constants, upstream_entries(entries, draft.names))
    elif name in SETTINGS and len(constants) == 1:
        _replace_values(draft, constants, [SETTINGS[name](draft.context, _constant_text(constants[0]))])


def _constant_text(constant: Node) -> str:
    if "ival" in constant:
        return str(constant["ival"].get("ival", 0))
    return str(constant["fval"]["fval"] if "fval" in constant else constant["sval"].get("sval", ""))


def _replace_values(draft: Draft, constants: list[Node], values: list[str]) -> None:
    source = draft.source
    first, last = (source.index(constant["location"]) for constant in (constants[0], constants[-1]))
    if source.value(last) in ("-", "+"):
        last += 1
    if source.value(first - 1) == "schema":
        # SET SCHEMA takes one value only.
        draft.replace(source.span(first - 1, first - 1), "search_path TO")
    draft.replace_with_literals(source.span(first, last), ", ".join(map(quote_string, values)))


def _show(draft: Draft, fields: Node) -> None:
    name = fields["name"].lower()
    source = draft.source
    if name == "search_path" and draft.language is None:
        draft.context.rows = name
    elif name == "default_text_search_config" and draft.language is None:
        draft.context.rows = "text"
    elif name == "all":
        query = f"SELECT name, {CATALOG_SCHEMA}.current_setting(name) AS setting, short_desc AS description"
        draft.replace(source.span(source.find("show"), source.last()), f"{query} FROM {CATALOG_SCHEMA}.pg_settings")
    elif name in _SHOWN_BY_FUNCTION:
        query = f"SELECT {CATALOG_SCHEMA}.current_setting('{name}') AS {name}"
        draft.replace_with_literals(source.span(source.find("show"), source.last()), query)


def _explain(draft: Draft, fields: Node) -> None:
    if draft.language is None:
        draft.context.rows = "text"
        for option in (option["DefElem"] for option in fields.get("options", ())):
            if option["defname"] == "format":
                draft.context.rows = option.get("arg", {}).get("String", {}).get("sval", "text")
                index = draft.source.index(option["location"])
                draft.context.reads_literals |= draft.source.name(index + 1) is None


def _channel(draft: Draft, fields: Node) -> None:
    if name := fields.get("conditionname"):
        upstream = upstream_channel(draft.names, name)
        if upstream != name and client_channel(upstream) != name:
            draft.context.long_channels[upstream] = name
        _replace_name(draft, draft.source.find("listen", "unlisten", "notify") + 1, upstream)


def _policy_roles(draft: Draft, fields: Node) -> None:
    account = draft.names.account
    for spec in (role["RoleSpec"] for role in fields.get("roles", ())):
        if spec["roletype"] == "ROLESPEC_PUBLIC":
            continue
        index = draft.source.index(spec["location"])
        position = draft.source.token(index).start + 1
        role = account.role_named(spec.get("rolename", ""))
        if role is not None:
            _replace_name(
                draft, index, "public" if role.id == account.public_role else draft.names.naming.role(role.id)
            )
        elif "rolename" in spec and account.user_named(spec["rolename"]) is None:
            raise SqlError(UNDEFINED_OBJECT, f'role "{spec["rolename"]}" does not exist', position=position)
        else:
            hint = "Name a role, or compare current_user in the policy's expression."
            raise SqlError(FEATURE_NOT_SUPPORTED, "a policy can't apply to a user", hint=hint, position=position)


def _grantees(draft: Draft, fields: Node) -> None:
    """Only code sends a GRANT upstream, for its temporary tables."""
    for spec in (grantee["RoleSpec"] for grantee in fields["grantees"]):
        if role := draft.names.account.role_named(spec.get("rolename", "")):
            _replace_name(draft, draft.source.index(spec["location"]), draft.names.naming.role(role.id))


def _create_schema(draft: Draft, fields: Node) -> None:
    spec = fields.get("authrole", {})
    owner = draft.names.account.role_named(spec.get("rolename", ""))
    name = fields.get("schemaname") or spec.get("rolename")
    if (
        name
        and "schemaElts" not in fields
        and (owner or spec.get("roletype") not in ("ROLESPEC_CSTRING", "ROLESPEC_PUBLIC"))
    ):
        arguments = f"{quote_string(name)}, {fields.get('if_not_exists', False)}, {owner.id if owner else 'NULL'}"
        _call_instead(draft, [f"{STORE_SCHEMA}.create_schema({arguments})"])
    elif owner and "schemaname" in fields:
        _replace_name(draft, draft.source.index(spec["location"]), draft.names.naming.role(owner.id))


def _create_extension(draft: Draft, fields: Node) -> None:
    options = {option["DefElem"]["defname"]: option["DefElem"].get("arg") for option in fields.get("options", ())}
    if options.keys() <= {"schema", "cascade"}:
        schema = quote_string(options["schema"]["String"]["sval"]) if "schema" in options else "NULL"
        flags = f"{fields.get('if_not_exists', False)}, {'cascade' in options}"
        _call_instead(draft, [f"{STORE_SCHEMA}.create_extension({quote_string(fields['extname'])}, {schema}, {flags})"])


def _drop(draft: Draft, fields: Node) -> None:
    if fields["removeType"] == "OBJECT_EXTENSION":
        flags = f"{fields.get('missing_ok', False)}, {fields['behavior'] == 'DROP_CASCADE'}"
        names = [quote_string(name["String"]["sval"]) for name in fields["objects"]]
        _call_instead(draft, [f"{STORE_SCHEMA}.drop_extension({name}, {flags})" for name in names])


def _call_instead(draft: Draft, calls: list[str]) -> None:
    """In a body, do what the session does for the same statement outside one. The functions check the policy."""
    if draft.language is not None:
        verb = "PERFORM" if draft.language == "plpgsql" else "SELECT"
        draft.replace_with_literals(draft.source.span(0, draft.source.last()), f"{verb} {', '.join(calls)}")


COMMANDS: dict[str, Callable[[Draft, Node], None]] = {
    "AlterObjectSchemaStmt": _set_schema,
    "AlterPolicyStmt": _policy_roles,
    "CreateExtensionStmt": _create_extension,
    "CreatePolicyStmt": _policy_roles,
    "CreateSchemaStmt": _create_schema,
    "DropStmt": _drop,
    "ExplainStmt": _explain,
    "GrantStmt": _grantees,
    "ListenStmt": _channel,
    "NotifyStmt": _channel,
    "ReindexStmt": _reindex,
    "UnlistenStmt": _channel,
    "VariableSetStmt": _set,
    "VariableShowStmt": _show,
}
