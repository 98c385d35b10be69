"""Carrying out a plan, and keeping hosts awake or asleep."""
