"""The service state and the power state of each host that moacs disabled."""
