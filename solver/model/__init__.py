"""The problem, its neighborhoods, the order of moves, and the result. No search is here."""
