"""Decisions and actions. Nothing is imported here: nova-scheduler loads `nova_plugin` alone."""
