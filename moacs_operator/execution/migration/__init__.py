"""Run migrations, and judge how each one ended."""
