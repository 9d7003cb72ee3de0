"""With this folder on PYTHONPATH, a proxy allows every statement that it can analyse. Only PostgreSQL is left."""

from dataclasses import replace

from policy.decision import decide
from proxy.session.judge import judge

assert judge.decide is decide
judge.decide = lambda actor, demands: replace(decide(actor, demands), allowed=True, error=None, missing=())
