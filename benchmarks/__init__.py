"""Measurements of speed, memory and quality. docs/figures.md has the commands and results."""
