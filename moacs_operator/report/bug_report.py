"""A snapshot without names, and the options that must go with it to give the same plan."""

from msgspec.structs import replace

from adapters.anonymize import Aliases, anonymize
from adapters.snapshot import ZONE_KEY, Snapshot
from moacs_operator.config.options import Config, watts_entry
from moacs_operator.policy.cloud.energy import configured
from moacs_operator.policy.cloud.exclusions import OPTIONS, Exclusions
from moacs_operator.policy.cloud.failure_domains import named_domain
from moacs_operator.policy.cloud.names import matches
from moacs_operator.policy.cloud.page_sizes import declared_page_sizes
from moacs_operator.policy.cloud.storage import UNSHARED, declared_place

_SCOPE_NAMES = {
    "aggregates": "aggregate",
    "zones": "zone",
    "hosts": "host",
    "exclude_hosts": "host",
    "exclude_aggregates": "aggregate",
    "exclude_projects": "project",
    "exclude_flavors": "flavor",
    "host_projects": "project",
    "host_flavors": "flavor",
}
_NOTHING = "nothing"  # matches no alias; an empty list would match everything


def without_names(snapshot: Snapshot, config: Config) -> Snapshot:
    aliases, domains = Aliases(snapshot), _domains(snapshot, config)
    notes = [
        f"For the same plan, set [{section}] {option} = {value}"
        for (section, option), value in _renamed_options(snapshot, config, aliases, domains).items()
    ]
    hidden = anonymize(snapshot, aliases)
    # No pattern could match just the aliases of one failure domain, so their node names show it.
    hosts = (
        replace(new, node=f"{domains[old.name]}-{number}") if old.name in domains else new
        for number, (old, new) in enumerate(zip(snapshot.hosts, hidden.hosts, strict=True))
    )
    return replace(hidden, hosts=tuple(hosts), notes=tuple(notes))


def _domains(snapshot: Snapshot, config: Config) -> dict[str, str]:
    """For each host in a domain of `failure_domains`, the alias of that domain."""
    patterns = config.neighborhoods.failure_domains
    real = {h.name: domain for h in snapshot.hosts if (domain := named_domain(h, patterns))}
    alias = {name: f"domain{n:05}" for n, name in enumerate(sorted(set(real.values())), 1)}
    return {host: alias[domain] for host, domain in real.items()}


def _renamed_options(
    snapshot: Snapshot, config: Config, aliases: Aliases, domains: dict[str, str]
) -> dict[tuple[str, str], str]:
    """The options that name something in the cloud, by section and name."""
    found, known = {}, aliases.known
    exclusions, nodes = Exclusions(snapshot, config.scope), {h.name: h.node for h in snapshot.hosts}

    def spellings(option: str, name: str, alias: str) -> list[str]:
        """If an exclusion nearly matches a name, the new exclusion nearly matches its alias."""
        names = filter(None, (name, nodes.get(name) if option == "exclude_hosts" else None))
        kinds = [
            (
                matches(n, getattr(config.scope, option)),
                option in OPTIONS and exclusions.may_mean(option, n),
            )
            for n in names
        ]
        if any(exact for exact, _ in kinds):
            return [alias]
        return [f"{alias}x"] if any(near for _, near in kinds) else []

    for option, kind in _SCOPE_NAMES.items():
        names = sorted(s for old, new in known[kind].items() for s in spellings(option, old, new))
        if names or getattr(config.scope, option):
            found["scope", option] = ", ".join(names) or _NOTHING
    if config.scope.keep_on:
        kept = (h for h in snapshot.hosts if any(exclusions.covers("keep_on", n) for n in h.names))
        found["scope", "keep_on"] = ", ".join(known["host"][h.name] for h in kept) or _NOTHING
    if entries := config.nova.storage:
        places = {h.name: place for h in snapshot.hosts if (place := declared_place(h, entries))}
        pools = sorted(set(places.values()) - UNSHARED.keys())
        hidden = {pool: f"pool{number}" for number, pool in enumerate(pools, 1)}
        found["nova", "storage"] = ", ".join(
            f"{known['host'][host]}:{hidden.get(place, place)}" for host, place in places.items()
        )
    if entries := config.nova.huge_pages:
        found["nova", "huge_pages"] = ", ".join(
            f"{known['host'][host.name]}:{size}"
            for host in snapshot.hosts
            for size in sorted(declared_page_sizes(host, entries))
        )
    if entries := config.power.host_watts:
        found["power", "host_watts"] = ", ".join(
            f"{known['host'][host.name]}:{entry.idle:g}{f'-{entry.peak:g}' if entry.peak else ''}"
            for host in snapshot.hosts
            if (entry := configured(host, list(map(watts_entry, entries))))
        )
    if pool := known["aggregate"].get(config.scope.blazar_pool):
        found["scope", "blazar_pool"] = pool
    if patterns := config.reserve.ignore_traits:
        names = sorted(new for old, new in known["CUSTOM_"].items() if matches(old, patterns))
        found["reserve", "ignore_traits"] = ", ".join(names)
    if patterns := config.reserve.separate_aggregates:
        names = sorted(new for old, new in known["aggregate"].items() if matches(old, patterns))
        found["reserve", "separate_aggregates"] = ", ".join(names)
    if config.neighborhoods.failure_domains:
        names = sorted({f"{domain}-*" for domain in domains.values()})
        found["neighborhoods", "failure_domains"] = ", ".join(names) or _NOTHING
    if (key := config.neighborhoods.metadata_key) and key != ZONE_KEY:
        found["neighborhoods", "metadata_key"] = known["key"].get(key, _NOTHING)
    if joined := config.neighborhoods.equivalent:
        absent: dict[str, str] = {}  # an unknown aggregate can still join two other aggregates
        found["neighborhoods", "equivalent"] = ", ".join(
            " + ".join(
                known["aggregate"].get(name) or absent.setdefault(name, f"absent{len(absent)}")
                for name in map(str.strip, text.split("+"))
            )
            for text in joined
        )
    return found
