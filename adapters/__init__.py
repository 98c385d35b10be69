"""The outside world: snapshots and their files, OpenStack, usage, power and a fake cloud."""
