"""One search box for the history: the text may name a server, a host or a project."""

from msgspec import Struct

from moacs_operator.journal.history import Filter, History, migrated_servers_like, read_history
from moacs_operator.journal.store import Journal

_MOST_SUGGESTIONS = 20


class Found(Struct, frozen=True):
    kind: str  # "server", "host" or "project"; empty for everything, or for nothing
    history: History
    similar: list[str] = []  # names of servers, if nothing has exactly this name


def search(journal: Journal, text: str, until: float, limit: int) -> Found:
    if not text:
        return Found("", read_history(journal, Filter(until=until, limit=limit)))
    for kind, wanted in (
        ("host", Filter(host=text, until=until, limit=limit)),
        ("server", Filter(server=text, until=until, limit=limit)),
        ("project", Filter(project=text, until=until, limit=limit)),
    ):
        history = read_history(journal, wanted)
        if history.migrations or history.hosts:
            return Found(kind, history)
    alarms = read_history(journal, Filter(host=text, until=until, limit=limit))
    return Found("", alarms, migrated_servers_like(journal, text, _MOST_SUGGESTIONS))
