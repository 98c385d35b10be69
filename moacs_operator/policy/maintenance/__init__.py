"""Plans for what an operator asks: a drain, the waves of a roll, and room for new servers."""
