"""Answers about capacity, by what Placement allows. Load targets play no part in them."""
