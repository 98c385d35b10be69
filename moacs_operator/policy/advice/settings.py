"""The settings that could let moacs save more on this cloud, each with its risk."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from msgspec.structs import replace

from moacs_operator.config.options import Config
from moacs_operator.policy.advice.joins import joins
from moacs_operator.policy.rules.rulebook import Rules
from moacs_operator.policy.rules.server_state import lacking_words

Value = bool | tuple[str, ...]

_RISK_OF_MOVING = {
    "stopped": "A stopped server has a cold migration. Its owner cannot start it meanwhile.",
    "numa": "Nova may refuse a destination whose NUMA nodes or huge pages have no space.",
    "locked": "The owner of a locked server may have locked it so that it is not migrated.",
}
_RISK_OF_JOINING = (
    "These aggregates have the same metadata, but they may be cells or have separate networks, "
    "which no API shows. moacs keeps hosts enabled in at least two of them."
)
_RISK_OF_SOFT_GROUPS = (
    "Members of a soft anti-affinity group may share a host, and then fail together. Members of "
    "a soft affinity group may be separated."
)
_RISK_OF_ONE_CPU = (
    "Set it only if servers see the same CPU model on all hosts, or migrations fail. "
    "`moacs doctor --nova-conf FILE` checks this."
)


class Alternative(NamedTuple):
    name: str
    values: Mapping[str, Mapping[str, Value]]  # by section and option
    risk: str
    parts: tuple[str, ...] = ()  # the names of the alternatives that it combines

    def applied_to(self, config: Config) -> Config:
        sections = {
            name: replace(getattr(config, name), **own) for name, own in self.values.items()
        }
        return replace(config, **sections)

    @property
    def lines(self) -> tuple[str, ...]:
        def text(value: Value) -> str:
            return str(value).lower() if isinstance(value, bool) else ", ".join(value)

        return tuple(
            line
            for section, own in self.values.items()
            for line in (f"[{section}]", *(f"{name} = {text(v)}" for name, v in own.items()))
        )


def alternatives(rules: Rules) -> Iterator[Alternative]:
    """A combination comes after its parts."""
    have, lacking = rules.cloud.config.scope.also_move, lacking_words(rules.cloud)
    moving = [
        Alternative(
            f"also_move: {word}", {"scope": {"also_move": (*have, word)}}, _RISK_OF_MOVING[word]
        )
        for word in lacking
    ]
    if len(moving) > 1:
        values = {"scope": {"also_move": (*have, *lacking)}}
        moving.append(_combined(f"also_move: {', '.join(lacking)}", values, moving))
    others = list(_others(rules))
    yield from (*moving, *others)
    if len(largest := [*moving[-1:], *others]) > 1:
        merged: dict[str, dict[str, Value]] = {}
        for section, own in (pair for each in largest for pair in each.values.items()):
            merged.setdefault(section, {}).update(own)
        everything = _combined("all together", merged, largest)
        yield everything._replace(parts=tuple(each.name for each in (*moving, *others)))


def _combined(
    name: str, values: Mapping[str, Mapping[str, Value]], parts: list[Alternative]
) -> Alternative:
    risk = " ".join(part.risk for part in parts)
    return Alternative(name, values, risk, tuple(part.name for part in parts))


def _others(rules: Rules) -> Iterator[Alternative]:
    cloud, config = rules.cloud, rules.cloud.config
    if entries := joins(rules):
        joined = {"equivalent": (*config.neighborhoods.equivalent, *entries)}
        yield Alternative("join aggregates", {"neighborhoods": joined}, _RISK_OF_JOINING)
    groups = cloud.snapshot.server_groups
    if config.scope.honor_soft_groups is not False and any(group.is_soft for group in groups):
        ignored = {"honor_soft_groups": False}
        yield Alternative("honor_soft_groups", {"scope": ignored}, _RISK_OF_SOFT_GROUPS)
    pools = cloud.neighborhoods.pools.values()
    differ = any(len({frozenset(host.cpu_features) for host in hosts}) > 1 for hosts in pools)
    if differ and not (config.scope.uniform_cpu_model or config.nova.host_passthrough):
        uniform = {"uniform_cpu_model": True}
        yield Alternative("uniform_cpu_model", {"scope": uniform}, _RISK_OF_ONE_CPU)
