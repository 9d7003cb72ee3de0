"""Real servers for the tests: PostgreSQL clusters, proxies and the accounts on them."""
