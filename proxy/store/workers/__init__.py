"""What a worker keeps and hears: its copy of the policy, its lease, news of DDL, and its peers."""
