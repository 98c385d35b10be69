"""Carry out one plan: empty each host and disable it, or roll its migrations back."""
