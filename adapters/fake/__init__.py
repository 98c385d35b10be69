"""A cloud in memory, with an HTTP face, for demos, rehearsals, tests and simulation."""

CLOUD_NAME = "fake"
