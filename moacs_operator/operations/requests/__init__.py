"""What an operator asks of whoever holds the lock. Each request is stored in the journal."""
