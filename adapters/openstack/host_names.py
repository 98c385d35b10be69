"""Each OpenStack service has its own setting for a host's name, with or without a domain."""

from collections import defaultdict
from collections.abc import Iterable


def short_name(name: str) -> str:
    first = name.partition(".")[0].lower()
    return name if first.isdecimal() else first  # an IP address has no short form


class HostNames:
    """The hosts of nova-compute."""

    def __init__(self, hosts: Iterable[str]) -> None:
        self._by_short: dict[str, list[str]] = defaultdict(list)
        for host in hosts:
            self._by_short[short_name(host)].append(host)

    def meant_by(self, name: str) -> list[str]:
        """Every host that the name may refer to. Cinder and Manila add `@backend` to the name."""
        name = name.partition("@")[0]
        alike = self._by_short.get(short_name(name), [])
        return [name] if name in alike else alike
