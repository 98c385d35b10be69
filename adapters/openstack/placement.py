"""Placement's view of the hosts: their inventories, traits and allocations."""

from collections import Counter, defaultdict
from collections.abc import Collection
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

from adapters.cloud import Progress
from adapters.errors import Unavailable
from adapters.openstack.client.api import FEW, Json, NotFound, ReadApi, segment
from adapters.snapshot import MEMORY_MB, VCPU, Resources

_MOST_UNREADABLE = 20  # more is an outage, and each costs its retries


@dataclass(frozen=True)
class Provider:
    inventories: dict[str, Json]
    traits: tuple[str, ...]
    allocations: dict[str, dict[str, int]]  # by consumer
    nested: dict[str, dict[str, int]]  # the same, on its children
    nested_capacity: Counter[str]
    shared_storage: str | None

    def held_by(self, consumer: str) -> dict[str, int]:
        own, nested = self.allocations.get(consumer, {}), self.nested.get(consumer)
        return dict(Counter(own) + Counter(nested)) if nested else own


def read_providers(
    api: ReadApi, pool: Executor, uuids: Collection[str], progress: Progress, *, may_lack: bool
) -> dict[str, Provider]:
    """Two calls a host, and three for each nested provider. Unknown providers are left out.

    With `may_lack`, a few providers that Placement fails to show are also left out.
    """
    few = len(uuids) <= FEW
    queries: list[Json] = [{"in_tree": uuid} for uuid in uuids] if few else [{}]
    children = defaultdict(list)
    for query in queries:
        for provider in providers(api, **query):
            if provider["parent_provider_uuid"]:
                children[provider["root_provider_uuid"]].append(provider["uuid"])
    summaries = {} if few else _summaries(api, VCPU)
    storage, failed = _shared_storage(api), list[str]()

    def read(uuid: str) -> Provider | None:
        try:
            traits, capacity = set[str](), Counter[str]()
            nested: dict[str, Counter[str]] = defaultdict(Counter)
            for member in (uuid, *children[uuid]):  # the summaries leave out hosts that are full
                traits.update((summaries.get(member) or _part(api, member, "traits"))["traits"])
            for child in children[uuid]:
                stock = _part(api, child, "inventories")["inventories"]
                capacity.update({name: capacity_of(item) for name, item in stock.items()})
                for consumer, amounts in _allocations(api, child).items():
                    nested[consumer].update(amounts)
            return Provider(
                inventories=_part(api, uuid, "inventories")["inventories"],
                traits=tuple(sorted(traits)),
                allocations=_allocations(api, uuid),
                nested={consumer: dict(amounts) for consumer, amounts in nested.items()},
                nested_capacity=capacity,
                shared_storage=storage.get(uuid),
            )
        except NotFound:
            return None
        except Unavailable:
            failed.append(uuid)
            if not may_lack or len(failed) > min(len(uuids) - 1, _MOST_UNREADABLE):
                raise
            return None

    found = {}
    for done, (uuid, answer) in enumerate(zip(uuids, pool.map(read, uuids), strict=True), 1):
        progress("Reading hosts", done, len(uuids))
        if answer:
            found[uuid] = answer
    return found


def capacity_of(inventory: Json) -> int:
    capacity = (inventory["total"] - inventory["reserved"]) * inventory["allocation_ratio"]
    return min(int(capacity), 10**9)


def free_capacity(api: ReadApi, trees: Collection[str] | None) -> dict[str, Resources]:
    """By root provider. Every host has memory, but not every host has VCPU or a disk of its own."""
    summaries = _summaries(api, MEMORY_MB) if trees is None else {}
    for uuid in trees or ():
        summaries |= _summaries(api, MEMORY_MB, in_tree=uuid) or _summaries(api, VCPU, in_tree=uuid)
    free: dict[str, Counter[str]] = defaultdict(Counter)
    for uuid, summary in summaries.items():
        left = {name: r["capacity"] - r["used"] for name, r in summary["resources"].items()}
        free[summary.get("root_provider_uuid") or uuid].update(left)
    return {uuid: dict(left) for uuid, left in free.items()}


def providers_of(api: ReadApi, consumer: str) -> set[str]:
    return set(api.get("placement", f"/allocations/{segment(consumer)}")["allocations"])


def traits_of(api: ReadApi, uuid: str) -> Json:
    """With the provider's generation, which a change must name."""
    return _part(api, uuid, "traits")


def providers(api: ReadApi, **query: str) -> list[Json]:
    found: list[Json] = api.get("placement", "/resource_providers", up_to=None, **query)[
        "resource_providers"
    ]
    return found


def _part(api: ReadApi, uuid: str, part: str) -> Json:
    return api.get("placement", f"/resource_providers/{segment(uuid)}/{part}")


def _allocations(api: ReadApi, uuid: str) -> dict[str, dict[str, int]]:
    held = _part(api, uuid, "allocations")["allocations"]
    return {consumer: allocation["resources"] for consumer, allocation in held.items()}


def _summaries(api: ReadApi, resource: str, **query: Any) -> dict[str, Json]:
    found = api.get("placement", "/allocation_candidates", resources=f"{resource}:1", **query)
    return dict(found["provider_summaries"])


def _shared_storage(api: ReadApi) -> dict[str, str]:
    """For each provider that uses a sharing provider, the name of the sharing provider."""
    pools = {}
    for pool in providers(api, required="MISC_SHARES_VIA_AGGREGATE"):
        if aggregates := _part(api, pool["uuid"], "aggregates")["aggregates"]:
            for member in providers(api, member_of="in:" + ",".join(aggregates)):
                pools[member["uuid"]] = pool["name"]
    return pools
