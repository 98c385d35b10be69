"""What moacs last did to a server or a host, when and why."""

from datetime import datetime

from adapters.snapshot import Host, Server
from moacs_operator.journal.history import Filter, read_history
from moacs_operator.journal.store import Journal

_DONE = {
    "disable": "disabled it",
    "wake": "enabled it",
    "power on": "asked it to power on",
    "power off": "asked it to power off",
}


def last_change(journal: Journal, subject: Host | Server) -> str | None:
    """Failed attempts are ignored. `moacs history` shows them."""
    if isinstance(subject, Server):
        for move in reversed(read_history(journal, Filter(server=subject.id)).migrations):
            if move.server == subject.id and move.result == "completed":
                what = f"migrated it from {move.source} to {move.destination}"
                return _sentence(what, move.ended or move.time, move.reason)
        return None
    for change in reversed(read_history(journal, Filter(host=subject.name)).hosts):
        if change.result == "completed" and change.action in _DONE:
            return _sentence(_DONE[change.action], change.time, change.reason)
    return None


def _sentence(what: str, time: str, reason: str) -> str:
    why = f" Reason: {reason.rstrip('.')}." if reason else ""
    return f"moacs {what} at {datetime.fromisoformat(time):%Y-%m-%d %H:%M} UTC.{why}"
