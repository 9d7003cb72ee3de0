"""Rolegate beside PgBouncer and a direct connection. `make bench` runs it; docs/performance.md explains it."""
