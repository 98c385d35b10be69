"""The solver's input."""
