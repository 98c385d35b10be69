"""Facts about one snapshot. Nothing here decides what may migrate."""
