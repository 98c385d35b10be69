"""Names in the configuration that match nothing, and disabled hosts that are out of scope."""

from adapters.text import some
from moacs_operator.config.options import watts_entry
from moacs_operator.policy.cloud.exclusions import OPTIONS
from moacs_operator.policy.cloud.names import matches
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.rules.rulebook import Rules


def scope_notes(rules: Rules) -> list[str]:
    """A mistyped name would otherwise silently exclude or include nothing."""
    cloud = rules.cloud
    hosts, config = cloud.snapshot.hosts, cloud.config
    aggregates = {name for host in hosts for name in host.aggregates}
    names = {name for host in hosts for name in host.names}
    joined = [name.strip() for text in config.neighborhoods.equivalent for name in text.split("+")]
    lists = {
        ("scope", "aggregates"): (config.scope.aggregates, aggregates),
        ("scope", "zones"): (config.scope.zones, {host.zone or "" for host in hosts}),
        ("scope", "hosts"): (config.scope.hosts, set(cloud.hosts)),
        **{
            ("scope", option): (patterns, cloud.exclusions.names(option))
            for option in OPTIONS
            if (patterns := getattr(config.scope, option))
        },
        **{
            ("scope", f"host_{what}"): (patterns, cloud.exclusions.names(f"exclude_{what}"))
            for what in ("projects", "flavors")
            if (patterns := getattr(config.scope, f"host_{what}"))
        },
        ("scope", "ignore_services"): (
            config.scope.ignore_services,
            {service for host in hosts for service in host.services},
        ),
        ("nova", "storage"): (
            tuple(entry.rpartition(":")[0].strip() for entry in config.nova.storage),
            names,
        ),
        ("power", "host_watts"): (
            tuple(watts_entry(entry).hosts for entry in config.power.host_watts),
            names,
        ),
        ("neighborhoods", "failure_domains"): (config.neighborhoods.failure_domains, names),
        ("reserve", "separate_aggregates"): (config.reserve.separate_aggregates, aggregates),
        ("neighborhoods", "equivalent"): (tuple(joined), aggregates),
        ("neighborhoods", "metadata_key"): (
            (key,) if (key := config.neighborhoods.metadata_key) else (),
            {name for data in cloud.snapshot.aggregate_metadata.values() for name in data},
        ),
    }
    notes = [
        _matches_nothing(cloud, section, option, pattern)
        for (section, option), (patterns, known) in lists.items()
        for pattern in patterns
        if not any(matches(name, [pattern]) for name in known)
    ]
    if not any(map(rules.in_scope, hosts)):
        notes.append("No host is in scope, so moacs changes nothing.")
    return notes + stranded_notes(rules)


def _matches_nothing(cloud: CloudView, section: str, option: str, pattern: str) -> str:
    text = f"[{section}] {option}: {pattern!r} matches nothing in this cloud"
    if guesses := cloud.exclusions.guesses.get((option, pattern)):
        text += f", so moacs assumes that it means {some(guesses, 5)}"
    return f"{text}. Check the spelling."


def stranded(rules: Rules) -> list[str]:
    return [
        h.name for h in rules.cloud.snapshot.hosts if h.disabled_by_us and not rules.in_scope(h)
    ]


def stranded_notes(rules: Rules) -> list[str]:
    if not (hosts := stranded(rules)):
        return []
    return [
        f"moacs disabled {some(hosts, 5)}, which [scope] now excludes. moacs does not enable such "
        "hosts when demand rises. Enable them by hand or with `moacs restore`."
    ]
