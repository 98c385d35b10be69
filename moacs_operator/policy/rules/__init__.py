"""What may migrate where. `rule.py` says what a rule is, and `rulebook.py` lists them all."""
