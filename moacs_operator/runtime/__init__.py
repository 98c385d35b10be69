"""What a process needs around a cycle: its parts, its lock, its logs and its signals."""
