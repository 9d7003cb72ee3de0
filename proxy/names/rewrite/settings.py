"""The settings, other than the search path, whose value is different upstream."""

from collections.abc import Callable

from proxy.names.rewrite.draft import Context
from proxy.names.rewrite.reg_literals import upstream_literal


def _without_views(_: Context, kinds: str) -> str:
    """The filtered catalogs are views."""
    return ",".join(kind for kind in kinds.split(",") if kind.strip().lower() != "view").strip()


def _configuration(context: Context, name: str) -> str:
    return upstream_literal(context, "regconfig", name)


SETTINGS: dict[str, Callable[[Context, str], str]] = {
    "default_text_search_config": _configuration,
    "restrict_nonsystem_relation_kind": _without_views,
}
