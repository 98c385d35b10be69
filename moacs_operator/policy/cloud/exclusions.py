"""What `[scope] exclude_...` and `keep_on` protect. A mistyped name protects the closest names."""

from functools import cached_property

from adapters.snapshot import Host, Snapshot
from moacs_operator.config import options
from moacs_operator.policy.cloud.names import matches, nearly_matched

OPTIONS = ("exclude_hosts", "exclude_aggregates", "exclude_projects", "exclude_flavors", "keep_on")
_MIXED_UP = {"exclude_hosts": "exclude_aggregates", "exclude_aggregates": "exclude_hosts"}


class Exclusions:
    """`snapshot` must cover the whole cloud."""

    def __init__(self, snapshot: Snapshot, scope: options.Scope) -> None:
        self._snapshot, self._scope = snapshot, scope

    def covers(self, option: str, name: str | None) -> bool:
        return matches(name, getattr(self._scope, option)) or self.may_mean(option, name)

    def may_mean_host(self, host: Host) -> bool:
        return bool(self.guesses) and (
            any(self.may_mean("exclude_hosts", name) for name in (host.name, host.node))
            or any(self.may_mean("exclude_aggregates", name) for name in host.aggregates)
        )

    def may_mean(self, option: str, name: str | None) -> bool:
        return name in self._guessed[option]

    def names(self, option: str) -> set[str]:
        """All names that the option could match."""
        hosts, servers = self._snapshot.hosts, self._snapshot.servers
        if option == "exclude_hosts":
            return {name for host in hosts for name in (host.name, host.node) if name}
        if option == "exclude_aggregates":  # an aggregate that is empty today is still valid
            in_use = {name for host in hosts for name in host.aggregates}
            return in_use | self._snapshot.aggregate_metadata.keys()
        if option == "keep_on":
            return self.names("exclude_hosts") | self.names("exclude_aggregates")
        return {s.project if option == "exclude_projects" else s.flavor for s in servers}

    @cached_property
    def guesses(self) -> dict[tuple[str, str], list[str]]:
        """The names that a mistyped pattern may mean, by option and pattern."""
        known = {option: self.names(option) for option in OPTIONS if getattr(self._scope, option)}
        return {
            (option, pattern): _meant_by(pattern, names) + self._of_other_kind(option, pattern)
            for option, names in known.items()
            for pattern in getattr(self._scope, option)
        }

    def _of_other_kind(self, option: str, pattern: str) -> list[str]:
        """Hosts and aggregates are easy to mix up, as `keep_on` and `moacs drain` take both."""
        if option not in _MIXED_UP or any(matches(name, [pattern]) for name in self.names(option)):
            return []
        return sorted(name for name in self.names(_MIXED_UP[option]) if matches(name, [pattern]))

    @cached_property
    def _guessed(self) -> dict[str, set[str]]:
        found: dict[str, set[str]] = {option: set() for option in OPTIONS}
        for (option, _), names in self.guesses.items():
            found[option].update(names)
            if names and option in _MIXED_UP:
                found[_MIXED_UP[option]].update(set(names) - self.names(option))
        return found


def _meant_by(pattern: str, names: set[str]) -> list[str]:
    """An aggregate's name may have a space, so a missing comma is not a syntax error."""
    found = nearly_matched(pattern, names)
    if len(words := pattern.split()) > 1 and not any(matches(name, [pattern]) for name in names):
        found += sorted(name for name in names.difference(found) if matches(name, words))
    return found
