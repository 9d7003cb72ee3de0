"""SHOW SUGGESTED GRANTS: the least that would have let an observed user's work pass."""

from policy.admin import statements as s
from policy.admin.changes.draft import Draft
from policy.admin.reports.listings import Row
from policy.admin.scope import Extras
from policy.errors import FEATURE_NOT_SUPPORTED, SqlError


def suggested_grants(draft: Draft, statement: s.ShowSuggestedGrants, extras: Extras) -> list[Row]:
    raise SqlError(FEATURE_NOT_SUPPORTED, "SHOW SUGGESTED GRANTS is not supported yet")
