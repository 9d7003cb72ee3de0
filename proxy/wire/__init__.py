"""PostgreSQL's wire protocol: building messages, and cutting a byte stream into them."""
