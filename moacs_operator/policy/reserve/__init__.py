"""How much capacity must stay free, and which hosts provide it."""
