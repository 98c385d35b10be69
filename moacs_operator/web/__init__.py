"""The HTTP API and the web page. They read the journal, and have no way to change the cloud."""
