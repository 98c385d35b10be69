"""Messages have commands in backticks, which a page shows as code."""

import re
from collections.abc import Iterator

from markupsafe import Markup, escape

from adapters.snapshot import Snapshot
from adapters.text import printable


class Prose:
    """A name from the cloud keeps its backticks, because they are part of the name."""

    def __init__(self, snapshot: Snapshot) -> None:
        names = {printable(name) for name in _names(snapshot) if "`" in name}
        self._names = sorted(names, key=len, reverse=True)

    def as_html(self, sentence: str) -> Markup:
        text = printable(sentence)
        names = [re.escape(name) for name in self._names if name in text]
        parts, position = [], 0
        for found in re.finditer("|".join([*names, "`([^`]+)`"]), text):
            if found[1]:
                code = Markup("<code>{}</code>").format(found[1])
                parts += [escape(text[position : found.start()]), code]
                position = found.end()
        return Markup().join([*parts, escape(text[position:])])


def _names(snapshot: Snapshot) -> Iterator[str]:
    for server in snapshot.servers:
        yield from (server.id, server.name, server.flavor)
    for host in snapshot.hosts:
        yield from (host.name, host.zone or "", *host.aggregates)
        if not (host.disabled_by_us or host.is_drained):
            yield host.disabled_reason or ""
    yield from (group.name for group in snapshot.server_groups)
