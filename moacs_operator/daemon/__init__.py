"""The long-running service: its schedule, its signals, systemd and monitoring."""
