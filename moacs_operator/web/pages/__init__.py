"""The web page. It works without its script, which only keeps it up to date."""
