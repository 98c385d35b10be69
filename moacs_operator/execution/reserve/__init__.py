"""Keep the reserve between cycles."""
