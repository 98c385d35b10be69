"""Compare the storage that moacs assumes for each host with the APIs and nova.conf files."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import combinations

from adapters.text import count, some
from moacs_operator.config.nova_conf import NovaConf
from moacs_operator.policy.cloud.storage import LOCAL, LVM, UNSHARED
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.rules.rulebook import Rules
from moacs_operator.policy.rules.same_storage import HOW_TO_DECLARE, SameStorage


def summary(cloud: CloudView) -> str:
    stores = Counter(map(cloud.storage.of, cloud.hosts))
    parts = [f"{count(hosts, 'host')}: {store.name}." for store, hosts in stores.most_common(5)]
    return " ".join(parts) or "There are no hosts."


def doubts(rules: Rules) -> list[str]:
    storage, found = rules.cloud.storage, rules.notes(SameStorage)
    unshared = (name for name, store in storage.declared.items() if store in UNSHARED.values())
    if pooled := [name for name in unshared if storage.shown[name].is_shared]:
        found.append(
            f"[nova] storage declares local storage for {some(pooled, 5)}, but the disk sizes in "
            "Nova indicate a shared pool. Check `images_type` in the nova.conf of these hosts."
        )
    return found


def conflicts(cloud: CloudView, files: Sequence[NovaConf]) -> Iterator[str]:
    """Conflicts that can destroy a server's disk. Only the `host` option ties a file to a host."""
    of_computes = [file for file in files if file.disks]
    for file in of_computes:
        if file.host in cloud.hosts and _contradicts(cloud, file):
            store = cloud.storage.of(file.host).name
            yield (
                f"According to {file.path}, {file.host} stores disks in {file.disks}, but moacs "
                f"assumes that it has {store}. {HOW_TO_DECLARE}."
            )
    stores = set(map(cloud.storage.of, cloud.hosts))
    on_rbd = (file for file in of_computes if file.disks and file.disks.kind == "rbd")
    if stores <= {LOCAL, LVM} and (pooled := next(on_rbd, None)):
        yield (
            f"According to {pooled.path}, a host stores disks in {pooled.disks}, but moacs "
            f"assumes that every host has local storage. {HOW_TO_DECLARE}."
        )
    for one, other in combinations(of_computes, 2):
        if one.disks != other.disks and not _are_declared_apart(cloud, one, other):
            yield (
                f"According to {one.path}, a host stores disks in {one.disks}. "
                f"According to {other.path}, a host stores disks in {other.disks}. "
                f"A migration between such hosts loses the disk. {HOW_TO_DECLARE}."
            )
            return


def _contradicts(cloud: CloudView, file: NovaConf) -> bool:
    store, kind = cloud.storage.of(file.host), file.disks and file.disks.kind
    if kind == "rbd":
        return store in (LOCAL, LVM)
    return store.is_known and (store == LVM) != (kind == "lvm")


def _are_declared_apart(cloud: CloudView, first: NovaConf, second: NovaConf) -> bool:
    storage, pool_of = cloud.storage, cloud.neighborhoods.pool_of
    one, other = first.host, second.host
    if one not in cloud.hosts or other not in cloud.hosts or one == other:
        known = {store for store in map(storage.of, cloud.hosts) if store.is_known}
        pools = sum(bool(file.disks and file.disks.pool) for file in (first, second))
        return len(known) > 1 and sum(store.is_shared for store in known) >= pools
    stores = storage.of(one), storage.of(other)
    is_declared = any(store.is_known for store in stores)
    return pool_of[one] != pool_of[other] or (is_declared and stores[0] != stores[1])
