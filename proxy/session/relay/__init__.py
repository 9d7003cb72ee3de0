"""Moving bytes both ways, and keeping count of what PostgreSQL still has to answer."""
