"""What the cloud cannot tell: intent, history and holds. Written before each action."""
