"""Administrative statements: their grammar, their effect on the policy, and what they report."""
