"""Tell the operator the reasons for a plan, and what would change it."""
