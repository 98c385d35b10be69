"""Match names in the configuration against names in the cloud."""

import difflib
from collections.abc import Collection, Iterable, Iterator
from fnmatch import fnmatchcase

from adapters.errors import InputError, brief, did_you_mean
from adapters.snapshot import Snapshot

_SHORTEST = 3  # characters; a shorter name is similar to almost any name
_LONGEST = 100
_LIKENESS = 0.8


def matches(name: str | None, patterns: Collection[str]) -> bool:
    return bool(patterns) and any(
        name == pattern or fnmatchcase(name or "", pattern) for pattern in patterns
    )


def nearly_matched(pattern: str, names: Collection[str]) -> list[str]:
    """The names that are closest to the pattern, if it matches no name."""
    if any(matches(name, [pattern]) for name in names):
        return []
    for form in (_plain, _without_domain):
        wanted, known = form(pattern), {name: form(name) for name in sorted(names) if name}
        tries = [[wanted]] if wanted.strip("*") else []
        if len(wanted.replace("*", "")) >= _SHORTEST:
            tries.append(list(_one_edit_from(wanted)))
        for patterns in tries:
            if found := [name for name in known if matches(known[name], patterns)]:
                return found
    likeness = {name: difflib.SequenceMatcher(None, wanted, known[name]).ratio() for name in known}
    best = max([*likeness.values(), _LIKENESS])
    return [name for name in known if likeness[name] == best]


def _plain(name: str) -> str:
    return name[:_LONGEST].lower().replace("_", "-")


def _without_domain(name: str) -> str:
    short = name.partition(".")[0]
    return _plain(short if len(short) >= _SHORTEST else name)


def _one_edit_from(word: str) -> Iterator[str]:
    for at in range(len(word) + 1):
        head, tail = word[:at], word[at:]
        yield f"{head}?{tail}"
        yield f"{head}?{tail[1:]}"
        yield head + tail[1:]
        yield head + tail[1:2] + tail[:1] + tail[2:]


def named_hosts(snapshot: Snapshot, names: Iterable[str]) -> tuple[str, ...]:
    """Each name is tried as a host, then as an aggregate, and then as a pattern for hosts."""
    found: list[str] = []
    for name in map(str.strip, names):
        hosts = (
            [h.name for h in snapshot.hosts if name in (h.name, h.node)]
            or [h.name for h in snapshot.hosts if name in h.aggregates]
            or [h.name for h in snapshot.hosts if matches(h.name, [name])]
        )
        if not hosts:
            known = {each for host in snapshot.hosts for each in (host.name, *host.aggregates)}
            cure = did_you_mean(name, known, "`moacs hosts` lists the hosts.")
            raise InputError(f"No host or aggregate is called {brief(name, 80)!r}. {cure}")
        found += hosts
    return tuple(dict.fromkeys(found))
