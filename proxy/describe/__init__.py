"""Answers the rules' questions about PostgreSQL's catalog, with one function that is installed upstream."""

from proxy.describe.codec import QUERY, QUERY_ON_PATH, Description, answers, request
from proxy.describe.installation import install

__all__ = ["QUERY", "QUERY_ON_PATH", "Description", "answers", "install", "request"]
