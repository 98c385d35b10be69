"""One function for each task that an operator or a timer starts. Each returns a value."""
