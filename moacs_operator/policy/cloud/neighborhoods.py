"""Derive neighborhoods, which do not overlap, from aggregates, which do."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from adapters.snapshot import SEGMENT, ZONE_KEY, Host, Snapshot
from moacs_operator.config import options

# A host's zone, aggregate metadata and network segments. Nova's scheduler could refuse a migration
# for any of these. It also keeps a server in its cell, which no API shows: see cells.py.
Signature = tuple[str | None, frozenset[tuple[str, str]]]


class Place(NamedTuple):
    neighborhood: str
    signature: Signature
    is_lone: bool

    def may_move_to(self, other: "Place") -> bool:
        same = self.neighborhood == other.neighborhood
        return same or (self.is_lone and self.signature == other.signature)


class Neighborhoods:
    """`of` names each host's neighborhood.

    A host that is alone in its neighborhood may give its servers to hosts with the same signature.
    It is planned, and shares a reserve, with the largest such neighborhood. `pool_of` names it.
    """

    def __init__(
        self,
        snapshot: Snapshot,
        settings: options.Neighborhoods,
        cells: Mapping[str, int] | None = None,
    ) -> None:
        self._cells = cells or {}
        self._metadata, self._key = snapshot.aggregate_metadata, settings.metadata_key
        self._joined: dict[str, frozenset[str]] = {}
        for text in settings.equivalent:
            names = {name.strip() for name in text.split("+")}
            names = names.union(*(self._joined.get(name, ()) for name in names))
            self._joined |= dict.fromkeys(names, frozenset(names))
        self.joined_sets = sorted(set(self._joined.values()), key=sorted)
        self.signature = {host.name: self._signature(host) for host in snapshot.hosts}
        self.of = self._name_all(snapshot.hosts)
        size = Counter(self.of.values())
        self.lone = {host for host, name in self.of.items() if size[name] == 1}
        self.place = {
            host: Place(name, self.signature[host], host in self.lone)
            for host, name in self.of.items()
        }
        self.pool_of = self.of | self._adopt_lone(snapshot)
        self.pools: dict[str, list[Host]] = defaultdict(list)
        for host in snapshot.hosts:
            self.pools[self.pool_of[host.name]].append(host)

    def _signature(self, host: Host) -> Signature:
        pairs = set()
        if host.name in self._cells:
            pairs.add(("guessed cell", str(self._cells[host.name])))
        for name in host.aggregates:
            if name.startswith(SEGMENT):  # a server's address works only in its own segment
                pairs.add((SEGMENT, name))
            if name in self._joined:  # declared as equivalent, so only the zone still counts
                pairs.add(("", min(self._joined[name])))
            for key, value in self._metadata.get(name, {}).items():
                if key == ZONE_KEY or (key != self._key and name not in self._joined):
                    pairs.add((key, value))
        return host.zone, frozenset(pairs)

    def _parts(self, host: Host) -> frozenset[str]:
        """The parts of the name of the host's neighborhood."""
        parts = set()
        for name in host.aggregates:
            if name in self._joined:
                parts.add("+".join(sorted(self._joined[name])))
            elif self._key in self._metadata.get(name, {}):
                parts.add(f"{self._key}={self._metadata[name][self._key]}")
            elif not any(self._key in self._metadata.get(other, {}) for other in host.aggregates):
                parts.add(name)
        return frozenset(parts)

    def _name_all(self, hosts: tuple[Host, ...]) -> dict[str, str]:
        keys = {host.name: (self._parts(host), self.signature[host.name]) for host in hosts}
        names: dict[object, str] = {}
        taken: set[str] = set()
        for key in dict.fromkeys(keys.values()):
            name = base = ", ".join(sorted(key[0])) or "(no aggregate)"
            copy = 1
            while name in taken:
                copy += 1
                name = f"{base} #{copy}"
            names[key] = name
            taken.add(name)
        return {host: names[key] for host, key in keys.items()}

    def _adopt_lone(self, snapshot: Snapshot) -> dict[str, str]:
        if not self.lone:
            return {}
        # Ignore free capacity and what moacs disabled. moacs changes both, so hosts would flap.
        size: Counter[str] = Counter()
        for host in snapshot.hosts:
            if host.enabled or host.disabled_by_us:
                size[self.of[host.name]] += host.memory_mb
        ranked = sorted(self.of, key=lambda h: (h not in self.lone, size[self.of[h]], h))
        best = {self.signature[host]: self.of[host] for host in ranked}
        return {host: best[self.signature[host]] for host in self.lone}
