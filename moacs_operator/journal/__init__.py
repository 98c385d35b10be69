"""What the cloud does not store: intent, history and holds. Written before each action."""
