"""What the commands show to a person: tables, progress, and the words for results."""
