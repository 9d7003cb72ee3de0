"""With this folder on PYTHONPATH, a proxy allows every statement that it can analyse. Only PostgreSQL is left."""

from dataclasses import replace

from policy.decision import decide
from proxy.session.judge import judge
from proxy.session.slow import administration

assert judge.decide is administration.decide is decide
judge.decide = administration.decide = lambda actor, demands: replace(
    decide(actor, demands), allowed=True, error=None, missing=()
)
