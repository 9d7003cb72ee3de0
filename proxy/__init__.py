"""Everything in Rolegate that talks: to clients, to PostgreSQL and to operators."""
