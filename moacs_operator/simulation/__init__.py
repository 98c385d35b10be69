"""Replays a workload through the real policy, solver and executor, in simulated time."""
