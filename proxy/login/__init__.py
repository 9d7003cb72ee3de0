"""From a client's first byte to its first ReadyForQuery: negotiation, TLS, passwords, limits and cancel requests."""
