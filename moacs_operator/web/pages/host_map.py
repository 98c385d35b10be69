"""How each host looks on the map. Each look has a sign too, so that colour is never needed."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from urllib.parse import quote

from adapters.text import count
from moacs_operator.execution.states import HostState
from moacs_operator.operations.hosts import HostRow
from moacs_operator.operations.lookout import Sight
from moacs_operator.policy.cloud.holds import ALARMS

LOOKS = {
    "on": "enabled",
    "changing": "changing state",
    "idle": "disabled",
    "off": "powered off",
    "held": "drained or disabled by hand",
    "bad": "with a problem",
}
_NUMBER = re.compile(r"[0-9]+")
_OF_STATE = {
    HostState.IN_USE: "on",
    HostState.DISABLED: "idle",
    HostState.OFF: "off",
    HostState.DRAINED: "held",
    HostState.DISABLED_BY_OTHERS: "held",
    HostState.NOT_REPORTING: "bad",
}


@dataclass(frozen=True)
class Tile:
    host: HostRow
    state: HostState
    words: str
    look: str
    percent: int  # of the vCPUs or the memory, whichever is fuller
    address: str
    remaining: int  # the servers that a drain has not taken away


def tiles_of(sight: Sight, hosts: Iterable[HostRow] | None = None) -> list[Tile]:
    alarmed = {hold.subject for hold in sight.cloud.holds.all if hold.kind in ALARMS}

    def tile(host: HostRow) -> Tile:
        state = HostState[host.state.upper()]
        is_down = state == HostState.IN_USE and not host.up
        remaining = len(sight.cloud.residents[host.name]) if state == HostState.DRAINED else 0
        look = (
            "bad"
            if is_down or remaining or host.name in alarmed
            else _OF_STATE.get(state, "changing")
        )
        share = max(
            host.vcpus_used / max(host.vcpus, 1), host.memory_used_mb / max(host.memory_mb, 1)
        )
        words = "enabled, but down" if is_down else state.in_words
        if host.servers and state in (HostState.DRAINED, HostState.DISABLED_BY_OTHERS):
            words += f", but still has {count(host.servers, 'server')}"
        words += ", with an alarm" if host.name in alarmed else ""
        address = f"host?name={quote(host.name, errors='replace')}"
        return Tile(host, state, words, look, round(100 * share), address, remaining)

    chosen = sight.hosts.values() if hosts is None else hosts
    return [tile(host) for host in sorted(chosen, key=lambda host: natural(host.name))]


def by_zone(tiles: Iterable[Tile]) -> dict[str, dict[str, list[Tile]]]:
    """And then by neighborhood."""
    zones: dict[str, dict[str, list[Tile]]] = defaultdict(lambda: defaultdict(list))
    for tile in sorted(
        tiles, key=lambda t: (natural(t.host.zone or ""), natural(t.host.neighborhood))
    ):
        zones[tile.host.zone or ""][tile.host.neighborhood].append(tile)
    return zones


def natural(name: str) -> str:
    """A key for sorting, so that rack-2 comes before rack-10."""
    return _NUMBER.sub(lambda digits: digits[0].zfill(12), name)


def legend(tiles: Iterable[Tile]) -> list[tuple[str, str, int]]:
    counts = Counter(tile.look for tile in tiles)
    return [(look, words, counts[look]) for look, words in LOOKS.items() if counts[look]]
