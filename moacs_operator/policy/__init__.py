"""From a snapshot to a verified plan, with the reason for everything that is left alone."""
