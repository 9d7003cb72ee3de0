"""The second wall: upstream roles, grants and event triggers, with which PostgreSQL itself enforces the policy."""

from proxy.wall.convergence import converge
from proxy.wall.examination import doctor
from proxy.wall.installation import install, uninstall
from proxy.wall.plan import Plan, derive

__all__ = ["Plan", "converge", "derive", "doctor", "install", "uninstall"]
