"""Translation between the names that a client uses and the names upstream."""

from proxy.names.channels import client_channel, crowded_upstreams, upstream_channel
from proxy.names.hints import untranslated_hint
from proxy.names.namemap import NameMap
from proxy.names.paths import DEFAULT_PATH, client_path, split_path, upstream_path
from proxy.names.replies import row_to_client, to_client
from proxy.names.rewrite.source import prepare_text
from proxy.names.translation import Translation, translate, upstream_setting

__all__ = [
    "DEFAULT_PATH",
    "NameMap",
    "Translation",
    "client_channel",
    "client_path",
    "crowded_upstreams",
    "prepare_text",
    "row_to_client",
    "split_path",
    "to_client",
    "translate",
    "untranslated_hint",
    "upstream_channel",
    "upstream_path",
    "upstream_setting",
]
