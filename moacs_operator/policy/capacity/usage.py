"""`moacs capacity`: what is used, free and reserved in each zone, and what would fit."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

from msgspec import Struct
from msgspec.structs import replace

from adapters.cloud import Flavor
from adapters.snapshot import DISK_GB, MEMORY_MB, PCPU, VCPU, Host
from adapters.text import count
from moacs_operator.policy.capacity.fits import Fits, takes_boots
from moacs_operator.policy.cloud.admission import Wish
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.problem.candidates import Candidates
from moacs_operator.policy.reserve.size import sizes_of
from moacs_operator.policy.rules.rulebook import Rules

UNITS = {VCPU: ("vCPUs", 1), MEMORY_MB: ("Memory, GiB", 1024), DISK_GB: ("Disk, GB", 1)}
"""For people: the label of a resource class, and the number by which to divide its amounts."""


class Amounts(Struct, kw_only=True):
    """`total` is the sum of `used`, `free`, `after_waking` and `unavailable`."""

    total: int = 0
    used: int = 0
    free: int = 0
    reserved: int = 0  # the size of the reserve, which moacs keeps among what is free
    after_waking: int = 0  # on the hosts that moacs disabled
    unavailable: int = 0  # on hosts that are down, drained or disabled by someone else


class Fitting(Struct, frozen=True, kw_only=True):
    flavor: str
    vcpus: int
    memory_mb: int
    fits_now: int
    fits_after_waking: int


class Zone(Struct, kw_only=True):
    name: str | None
    hosts: int
    enabled_hosts: int
    resources: dict[str, Amounts]
    flavors: list[Fitting]


class Capacity(Struct, kw_only=True):
    zones: list[Zone]
    flavors: list[Fitting]  # for the whole cloud
    notes: list[str]


def can_be_woken(rules: Rules, host: Host) -> bool:
    """With or without a power driver, since a snapshot is often read with no settings."""
    return host.disabled_by_us and takes_boots(rules, host.woken())


def used_on(cloud: CloudView, host: Host) -> Counter[str]:
    used = Counter[str]()
    for server in (*cloud.residents[host.name], *cloud.host_servers[host.name]):
        used.update(server.allocation())
    for held in host.leaked.values():
        used.update(held)
    return used


def capacity_of(rules: Rules, flavors: Iterable[Flavor], known: Capacity | None = None) -> Capacity:
    """`known` is an answer for other flavors in the same cloud. It saves most of the time."""
    cloud, by_zone = rules.cloud, defaultdict[str | None, list[Host]](list)
    for host in cloud.snapshot.hosts:
        by_zone[host.zone].append(host)
    flavors = sorted(flavors, key=lambda f: (f.server.memory_mb, f.server.vcpus, f.name))
    all_fits = [Fits(rules, Wish(flavor)) for flavor in flavors]
    if known:
        resources = {zone.name: zone.resources for zone in known.zones}
    else:
        reserved = _reserved(rules)
        resources = {z: _amounts(rules, hosts, reserved[z]) for z, hosts in by_zone.items()}
    zones = [
        Zone(
            name=zone,
            hosts=len(hosts),
            enabled_hosts=sum(takes_boots(rules, host) for host in hosts),
            resources=resources[zone],
            flavors=_fitting(rules, hosts, flavors, all_fits),
        )
        for zone, hosts in sorted(by_zone.items(), key=lambda item: item[0] or "")
    ]
    totals = [
        replace(
            each[0],
            fits_now=sum(fitting.fits_now for fitting in each),
            fits_after_waking=sum(fitting.fits_after_waking for fitting in each),
        )
        for each in zip(
            _fitting(rules, [], flavors, all_fits), *(z.flavors for z in zones), strict=True
        )
    ]
    notes = [*cloud.snapshot.notes, *filter(None, (fits.caveat() for fits in all_fits))]
    return Capacity(zones=zones, flavors=totals, notes=notes + driver_notes(rules))


def driver_notes(rules: Rules) -> list[str]:
    off = sum(can_be_woken(rules, host) and not host.up for host in rules.cloud.snapshot.hosts)
    if not off or rules.cloud.config.power.driver != "none":
        return []
    return [
        f"Waking includes {count(off, 'host')} that moacs cannot power on with no [power] driver."
    ]


def _reserved(rules: Rules) -> dict[str | None, Counter[str]]:
    found = defaultdict[str | None, Counter[str]](Counter)
    for reserve in Candidates(rules).reserves.values():
        for size in sizes_of(reserve, rules.cloud.config)[:1]:
            found[next(iter(reserve.hosts.values())).zone].update(size.amounts)
    return found


def _amounts(rules: Rules, hosts: Sequence[Host], reserved: Counter[str]) -> dict[str, Amounts]:
    found = defaultdict[str, Amounts](Amounts)
    for host in hosts:
        used, is_ready = used_on(rules.cloud, host), takes_boots(rules, host)
        for resource, size in host.capacity().items():
            amounts, left = found[resource], max(size - used[resource], 0)
            amounts.total += used[resource] + left
            amounts.used += used[resource]
            amounts.reserved = reserved[resource]
            if is_ready:
                amounts.free += left
            elif can_be_woken(rules, host):
                amounts.after_waking += left
            else:
                amounts.unavailable += left
    if any(rules.cloud.storage.of(host.name).is_shared for host in hosts):
        found.pop(DISK_GB, None)  # each host shows the whole pool, so a sum would be far too large
    return dict(found)


def _fitting(
    rules: Rules, hosts: Sequence[Host], flavors: Sequence[Flavor], all_fits: Sequence[Fits]
) -> list[Fitting]:
    ready = [host for host in hosts if takes_boots(rules, host)]
    asleep, free = [host for host in hosts if can_be_woken(rules, host)], rules.free_in_snapshot
    found = []
    for flavor, fits in zip(flavors, all_fits, strict=True):
        now, later = (sum(fits.on(h, free[h.name]) for h in each) for each in (ready, asleep))
        server = flavor.server
        found.append(
            Fitting(
                flavor=flavor.name,
                vcpus=server.vcpus + server.resources.get(PCPU, 0),
                memory_mb=server.memory_mb,
                fits_now=now,
                fits_after_waking=now + later,
            )
        )
    return found
