"""The way of a policy change: a claim, the outbox, the documents, the second wall, and recovery of each step."""
