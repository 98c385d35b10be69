"""From a connection to a route: the server, the checks of each request, and the sessions."""
