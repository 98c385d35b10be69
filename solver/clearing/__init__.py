"""Empty named hosts, or make space for new servers, with the fewest moves.

The colonies choose among very many hosts to empty. Here the hosts are given, the cloud is nearly
full, and a refusal should be certain. That suits an integer program, which HiGHS solves.
"""
