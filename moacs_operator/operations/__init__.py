"""One function for each thing that an operator or a timer asks. Each returns a value."""
