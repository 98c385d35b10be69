"""Carrying out a plan, and managing the hosts that moacs disabled."""
