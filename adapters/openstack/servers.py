"""Nova's description of a server, as a `Server`."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping

from adapters.openstack.client.api import Json
from adapters.snapshot import (
    ACCELERATORS,
    DISK_GB,
    HUGE_PAGES,
    MEMORY_MB,
    NO_ALLOCATION,
    NUMA_TOPOLOGY,
    PCI_DEVICES,
    PCPU,
    PINNED_CPUS,
    VCPU,
    Policy,
    Resources,
    Server,
    ServerGroup,
    page_size_of,
)

HOST = "OS-EXT-SRV-ATTR:host"
TASK = "OS-EXT-STS:task_state"

_TRAIT = re.compile(r"trait[\w-]*:(.+)")
_RESOURCE = re.compile(r"resources[\w-]*:([A-Z0-9_]+)")
_HINTS: tuple[tuple[str, Policy], ...] = (
    ("different_host", "anti-affinity"),
    ("same_host", "affinity"),
)
_UNEVEN = re.compile(r"hw:(numa_cpus|numa_mem|pmem|cpu_thread_policy=(isolate|require))")
_OFF = frozenset({"false", "no", "off", "0"})
# Flavor keys, with `hw_` from an image read as `hw:`, and the values that ask for nothing.
_UNMODELLED = {
    NUMA_TOPOLOGY: (re.compile(r"hw:numa_|hw:pmem"), ()),
    PINNED_CPUS: (re.compile(r"hw:cpu_policy|resources\w*:PCPU"), ("shared", "0")),
    HUGE_PAGES: (re.compile(r"hw:mem_page_size"), ()),
    PCI_DEVICES: (re.compile(r"pci_passthrough:alias"), ()),
    ACCELERATORS: (re.compile(r"accel:device_profile|resources\w*:VGPU"), ("0",)),
    "encrypted memory": (re.compile(r"hw:mem_encryption$"), _OFF),
    "a virtual TPM": (re.compile(r"hw:tpm_version"), ()),
    "host capability rules": (re.compile(r"capabilities:"), ()),
}


def parse_server(
    raw: Json,
    allocation: Resources | None,
    *,
    also: Collection[str],
    image: Mapping[str, object],
    opt_out_keys: Collection[str],
    volume_fault: str | None = None,
) -> Server:
    """Keeps no metadata or user data, which can hold a tenant's secrets.

    `also` lists features of the server that other services show, and that moacs cannot model.
    """
    flavor = raw["flavor"]
    wishes = [
        (re.sub("^hw_", "hw:", key), str(value).lower())
        for key, value in (*flavor.get("extra_specs", {}).items(), *image.items())
    ]
    traits = [(found[1], value) for key, value in wishes if (found := _TRAIT.fullmatch(key))]
    unmodelled = [
        what
        for what, (keys, harmless) in _UNMODELLED.items()
        if any(keys.match(key) and value not in harmless for key, value in wishes)
    ]
    unmodelled += also
    if allocation is None and raw.get(HOST):
        unmodelled.append(NO_ALLOCATION)
    held = dict(_from_flavor(raw) if allocation is None else allocation)
    metadata = raw.get("metadata") or {}
    return Server(
        id=raw["id"],
        host=raw.get(HOST) or "",
        vcpus=held.pop(VCPU, 0),
        memory_mb=held.pop(MEMORY_MB, 0),
        disk_gb=held.pop(DISK_GB, 0),
        resources=held,
        name=raw.get("name") or "",
        project=raw.get("tenant_id") or "",
        flavor=flavor.get("original_name", ""),
        status=raw["status"],
        task=raw.get(TASK),
        locked=bool(raw.get("locked")),
        opted_out=any(metadata.get(key, "no").strip().lower() not in _OFF for key in opt_out_keys),
        unmodelled=tuple(unmodelled),
        required_traits=tuple(sorted({name for name, value in traits if value == "required"})),
        forbidden_traits=tuple(sorted({name for name, value in traits if value == "forbidden"})),
        numa_nodes=_numa_nodes(wishes)
        if {NUMA_TOPOLOGY, PINNED_CPUS, HUGE_PAGES} & {*unmodelled}
        else None,
        page_size=max(
            filter(None, (page_size_of(v) for k, v in wishes if k == "hw:mem_page_size")),
            default=None,
        ),
        volume_backed=not raw.get("image"),
        config_drive=str(raw.get("config_drive") or "no").lower() not in _OFF,
        volume_fault=volume_fault,
    )


def _numa_nodes(wishes: list[tuple[str, str]]) -> int | None:
    """None if its nodes differ in size, or it needs more of a node than its allocation shows."""
    if any(_UNEVEN.match(f"{key}={value}") for key, value in wishes):
        return None
    count = next((value for key, value in wishes if key == "hw:numa_nodes"), "1")
    return int(count) if re.fullmatch("[1-9][0-9]{0,2}", count) else None


def _from_flavor(raw: Json) -> Resources:
    flavor = raw["flavor"]
    root = flavor["disk"] if raw.get("image") else 0  # a volume-backed server has no image
    swap = -(-int(flavor.get("swap") or 0) // 1024)
    disk = root + flavor.get("ephemeral", 0) + swap
    specs, asked = flavor.get("extra_specs", {}), Counter[str]()
    for key, value in specs.items():
        if (found := _RESOURCE.fullmatch(key)) and str(value).isdecimal():
            asked[found[1]] += min(int(value), 10**9)
    cores = PCPU if specs.get("hw:cpu_policy") == "dedicated" or PCPU in asked else VCPU
    return {cores: flavor["vcpus"], MEMORY_MB: flavor["ram"], DISK_GB: disk, **asked}


def hinted(raw: Json, hint: str) -> list[str]:
    """The servers that a scheduler hint names. Nova shows hints from 2.100."""
    ids = (raw.get("scheduler_hints") or {}).get(hint) or []
    return [id_ for id_ in ([ids] if isinstance(ids, str) else ids) if id_ != raw["id"]]


def groups_from_hints(listed: Mapping[str, list[Json]]) -> Iterator[ServerGroup]:
    """Nova applies a server's hints at each migration. moacs also binds the servers they name."""
    for raw in (raw for servers in listed.values() for raw in servers):
        for hint, policy in _HINTS:
            for other in hinted(raw, hint):
                name = f"(the {hint} hint of {raw['id']})"
                yield ServerGroup(name=name, policy=policy, members=(raw["id"], other))
