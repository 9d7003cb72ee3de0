"""An account to translate for, with no server behind it."""

from dataclasses import replace

from policy.model import Account, Database, Placement, Role, User
from policy.objects import Catalog, CatalogObject, Lookup
from policy.privileges import ObjectType
from policy.sql.tree import parse
from proxy.catalog.builtins import Builtins
from proxy.names import NameMap, Translation, prepare_text, translate
from proxy.naming import Naming, upstream_schema

SHOP, ARCHIVE = Database(10, "shop", 2), Database(11, "archive", 2)
VAULT = Database(12, "vault", 2, Placement.DEDICATED)
ALICE = User(5, "alice", 2, "")
ACCOUNT = Account(
    id=1,
    name="acme",
    admin_role=2,
    public_role=3,
    users={5: ALICE},
    roles={2: Role(2, "ACCOUNTADMIN", 2), 3: Role(3, "PUBLIC", 2), 4: Role(4, "Reader", 2)},
    databases={database.id: database for database in (SHOP, ARCHIVE, VAULT)},
)
BUILTINS = Builtins(
    relations=frozenset({"pg_class", "pg_type", "pg_settings", "pg_aggregate"}),
    information_relations=frozenset({"tables"}),
    functions=frozenset({"format_type", "current_schema", "set_config", "to_regclass"}),
    extension_members=frozenset({"hstore", "->"}),
)
NAMES = NameMap(Naming("x1", "home"), ACCOUNT, SHOP, ALICE, BUILTINS)
DEDICATED = replace(NAMES, database=VAULT)
PUBLIC = upstream_schema(SHOP, "public")


def translated(text: str, names: NameMap = NAMES, existing: tuple[Lookup, ...] = ()) -> Translation:
    text = prepare_text(text)
    (statement,) = parse(text)
    catalog = Catalog(dict.fromkeys(existing, (CatalogObject(ObjectType.TABLE, "", None, None),)))
    return translate(text, statement.node, names, catalog)


def both(template: str) -> tuple[str, str]:
    """The client's text and the upstream one. `§` is the schema public, and `«client¦upstream»` any other change.

    Upstream, `®` is the replacements' schema and `¶` the schema public.
    """
    client = upstream = ""
    for index, piece in enumerate(template.replace("§", f"«public¦{PUBLIC}»").replace("»", "«").split("«")):
        before, _, after = piece.partition("¦") if index % 2 else (piece, "", piece)
        client += before
        upstream += after
    return client, upstream.replace("®", "rolegate_catalog.").replace("¶", PUBLIC)
