"""One search box for the history: the text may name a server, a host or a project."""

from msgspec import Struct

from moacs_operator.journal.history import Filter, History, migrated_servers_like, read_history
from moacs_operator.journal.store import Journal

MOST_SUGGESTIONS = 20


class Found(Struct, frozen=True):
    kind: str  # "server", "host" or "project"; empty for everything, or for nothing
    history: History
    similar: list[str] = []  # names of servers, if nothing has exactly this name


def search(journal: Journal, text: str, until: float, limit: int) -> Found:
    if not text:
        return Found("", read_history(journal, Filter(until=until, limit=limit)))
    of_host = read_history(journal, Filter(host=text, until=until, limit=limit))
    if of_host.migrations or of_host.hosts:
        return Found("host", of_host)
    for kind, wanted in (
        ("server", Filter(server=text, until=until, limit=limit)),
        ("project", Filter(project=text, until=until, limit=limit)),
    ):
        if (history := read_history(journal, wanted)).migrations:
            return Found(kind, history)
    # What is left are the alarms and the commands that name this text.
    return Found("", of_host, migrated_servers_like(journal, text, MOST_SUGGESTIONS))
