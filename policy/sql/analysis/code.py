"""Running and defining code: DO, CALL, functions, triggers, rules, policies, types and operators."""

from policy.objects import Lookup, Space
from policy.privileges import Privilege
from policy.sql.analysis.calls import add_call, add_name
from policy.sql.analysis.draft import Draft, creation, named, not_understood, options, relation, server_only
from policy.sql.analysis.objects import OBJECT_TYPES, signature, with_arguments
from policy.sql.analysis.queries import add_query
from policy.sql.analysis.session import check_set
from policy.sql.asks import Action, Call, Code, Create, Fields, Replace
from policy.sql.builtins import SERVER_FUNCTIONS
from policy.sql.statement import Effect
from policy.sql.tree import Node, strings

TRUSTED_LANGUAGES = frozenset({"sql", "plpgsql", "plperl", "pltcl"})

DEFINITIONS: dict[str, Privilege | None] = {
    "OBJECT_AGGREGATE": Privilege.CREATE_FUNCTION,
    "OBJECT_OPERATOR": Privilege.ALL,
    "OBJECT_COLLATION": Privilege.ALL,
    "OBJECT_TSCONFIGURATION": Privilege.ALL,
    "OBJECT_TSDICTIONARY": Privilege.ALL,
    # These are written in C.
    "OBJECT_TYPE": None,
    "OBJECT_TSPARSER": None,
    "OBJECT_TSTEMPLATE": None,
}

_FUNCTION_OPTIONS = frozenset(
    {"sfunc", "finalfunc", "combinefunc", "msfunc", "minvfunc", "mfinalfunc", "function", "procedure", "subtype_diff"}
)
_OUTPUT_MODES = ("FUNC_PARAM_OUT", "FUNC_PARAM_TABLE")


def add_do(draft: Draft, fields: Node) -> None:
    given = {name: value["String"].get("sval", "") for name, value in options(fields["args"])}
    language = given.get("language", "plpgsql")
    _check_language(language)
    draft.opaque = "a DO block"
    draft.ask(Code(language, given.get("as", "")))


def add_procedure_call(draft: Draft, fields: Node) -> None:
    add_call(draft, fields["funccall"])
    add_query(draft, fields["funccall"].get("args"))
    draft.opaque = "a procedure"


def add_create_function(draft: Draft, fields: Node) -> None:
    draft.command = "CREATE PROCEDURE" if fields.get("is_procedure") else "CREATE FUNCTION"
    _check_function_options(draft, fields.get("options", []))
    parameters = [parameter["FunctionParameter"] for parameter in fields.get("parameters", ())]
    inputs = [parameter["argType"] for parameter in parameters if parameter["mode"] not in _OUTPUT_MODES]
    function = with_arguments(named(Space.SIGNATURE, strings(fields["funcname"])), inputs)
    create = Create(Privilege.CREATE_FUNCTION, function.schema)
    draft.ask(Replace(function, create) if fields.get("replace") else create)
    draft.opaque = "a function's body"


def add_alter_function(draft: Draft, fields: Node) -> None:
    draft.command = f"ALTER {OBJECT_TYPES[fields['objtype']][0]}"
    _check_function_options(draft, fields["actions"])
    draft.act(Action.CONTROL, signature(fields["func"]))


def _check_function_options(draft: Draft, nodes: list[Node]) -> None:
    for name, value in options(nodes):
        if name == "language":
            _check_language(value["String"].get("sval", ""))
        elif name == "set":
            check_set(draft, value["VariableSetStmt"])
        elif name == "support" or (name == "leakproof" and value["Boolean"].get("boolval")):
            raise server_only(f"{name.upper()} functions")


def _check_language(language: str) -> None:
    if language not in TRUSTED_LANGUAGES:
        raise server_only(f'language "{language}"')


def add_trigger(draft: Draft, fields: Node) -> None:
    draft.act(Action.CONTROL, relation(fields["relation"]))
    draft.ask(Call(named(Space.FUNCTION, strings(fields["funcname"])), 0))
    draft.deferred = True
    add_query(draft, fields.get("whenClause"))
    if "constrrel" in fields:
        draft.act(Action.CONTROL, relation(fields["constrrel"]))


def add_rule(draft: Draft, fields: Node) -> None:
    """The actions will run with the rights of the table's owner, so as for a view the caller must have them too."""
    draft.act(Action.CONTROL, relation(fields["relation"]))
    actions = [action for action in fields.get("actions", ()) if "NotifyStmt" not in action]
    add_query(draft, [actions, fields.get("whereClause")])


def add_policy(draft: Draft, fields: Node) -> None:
    # What a policy reads is checked against whoever runs into it.
    stored = Draft()
    stored.deferred = True
    add_query(stored, [fields.get("qual"), fields.get("with_check")])
    draft.asks.update((ask, None) for ask in stored.asks if isinstance(ask, Call | Fields))
    draft.opaque = stored.opaque
    draft.act(Action.CONTROL, relation(fields["table"]))


def add_composite_type(draft: Draft, fields: Node) -> None:
    draft.ask(creation(Privilege.CREATE_TABLE, fields["typevar"]))


def add_create_type(draft: Draft, fields: Node) -> None:
    """An enum, a range or a domain."""
    name = named(Space.TYPE, strings(fields.get("domainname") or fields["typeName"]))
    draft.ask(Create(Privilege.CREATE_TABLE, name.schema))
    _add_function_options(draft, fields.get("params", []))
    draft.deferred = True
    add_query(draft, fields.get("constraints"))


def add_alter_type(draft: Draft, fields: Node) -> None:
    """An enum or a domain."""
    draft.act(Action.CONTROL, named(Space.TYPE, strings(fields["typeName"])))
    draft.deferred = True
    add_query(draft, fields.get("def"))


def add_definition(draft: Draft, fields: Node) -> None:
    if fields["kind"] not in DEFINITIONS:
        raise not_understood(fields["kind"])
    draft.command = f"CREATE {OBJECT_TYPES[fields['kind']][0]}"
    privilege = DEFINITIONS[fields["kind"]]
    if privilege is None:
        raise server_only(f"this form of {draft.command}, which needs functions written in C")
    name = named(Space.SIGNATURE, strings(fields["defnames"]))
    create = Create(privilege, name.schema)
    draft.ask(Replace(name, create) if fields.get("replace") else create)
    _add_function_options(draft, fields.get("definition", []))
    if fields["kind"] in ("OBJECT_AGGREGATE", "OBJECT_OPERATOR"):
        draft.opaque = "an aggregate's or an operator's functions"


def add_cast(draft: Draft, fields: Node) -> None:
    if "func" in fields:
        _add_function(draft, named(Space.FUNCTION, strings(fields["func"]["objname"])))
    elif not fields.get("inout"):
        raise server_only("casts WITHOUT FUNCTION")
    draft.act(Action.CONTROL, None)


def add_conversion(draft: Draft, fields: Node) -> None:
    draft.ask(Create(Privilege.ALL, named(Space.TYPE, strings(fields["conversion_name"])).schema))


def add_ungrantable(draft: Draft, fields: Node) -> None:
    draft.act(Action.CONTROL, None)


def _add_function_options(draft: Draft, nodes: list[Node]) -> None:
    for name, value in options(nodes):
        if name.lower() in _FUNCTION_OPTIONS:
            parts = value.get("TypeName", {}).get("names") or value.get("List", {}).get("items") or [value]
            _add_function(draft, named(Space.FUNCTION, strings(parts)))


def _add_function(draft: Draft, function: Lookup) -> None:
    if function.name in SERVER_FUNCTIONS or function.name == "set_config":
        raise server_only(f"function {function.name} in a definition")
    add_name(draft, function.name)
    draft.effects = Effect.DDL
    draft.ask(Call(function, None))
