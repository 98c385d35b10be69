"""Telling people about the events that need their attention."""
