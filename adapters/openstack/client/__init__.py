"""The HTTP client for all OpenStack services: credentials, errors and rate limits."""
