"""Reads a cloud. Nothing here can change it."""

from collections import defaultdict
from collections.abc import Collection
from concurrent.futures import Future, ThreadPoolExecutor, wait
from datetime import UTC, datetime
from typing import Any

from msgspec.structs import replace

from adapters.cloud import (
    LIVE,
    REPORT_TRAIT,
    Changes,
    CopyProgress,
    Flavor,
    Migration,
    Past,
    Progress,
    Service,
    Whereabouts,
    dead_agents_if_known,
)
from adapters.errors import CloudError, Forbidden, Refused, Unavailable, brief
from adapters.openstack import agents, placement
from adapters.openstack.client.api import FEW, Json, NotFound, ReadApi, segment
from adapters.openstack.equipment import Disks, Equipment
from adapters.openstack.flavors import read_flavors
from adapters.openstack.groups import Groups
from adapters.openstack.hosts import is_up, parse_host
from adapters.openstack.listing import list_servers, read_changes
from adapters.openstack.masakari import Masakari, claim_on
from adapters.openstack.nodes import UNREAD, Nodes
from adapters.openstack.other_services import OtherServices
from adapters.openstack.past import PastReader
from adapters.openstack.servers import HOST, TASK, groups_from_hints, hinted, parse_server
from adapters.openstack.shares import Shares
from adapters.snapshot import (
    ENCRYPTED_VOLUME,
    SRIOV_PORT,
    Resources,
    Server,
    Snapshot,
)
from adapters.text import count

_LAST_WITH_ERROR_FOR_FAILED = (2, 87)  # Ussuri; Victoria has the same version
_LAST_WITH_RAW_FREE_SPACE = (2, 72)  # in Stein, a young Ceph cluster looks like an empty local disk
_PROGRESS = ("memory_total", "memory_remaining", "memory_processed", "disk_total", "disk_remaining")
_NOT_ADMIN = (
    "This user does not have the admin role. Nova therefore hides the server groups and "
    "diagnostics of other projects, whatever its policy says, and Neutron hides its agents. This "
    "plan may violate the policy of a server group."
)


class OpenStackReader:
    def __init__(
        self,
        api: ReadApi,
        *,
        concurrency: int = 8,
        opt_out_keys: Collection[str] = (),
        progress: Progress = lambda *_: None,
    ) -> None:
        """`progress` is called for snapshots of the whole cloud, in the thread that takes them."""
        self._progress = progress
        self.api, self._concurrency, self._opt_out_keys = api, concurrency, opt_out_keys
        self._equipment, self._other_services = Equipment(api), OtherServices(api)
        self._nodes, self._groups = Nodes(api), Groups(api, concurrency)
        self._shares, self._past = Shares(api), PastReader(api, progress)

    def snapshot(self, hosts: Collection[str] | None = None) -> Snapshot:
        notes: list[str] = []
        services = self._services(hosts)
        if not self._is_admin():
            notes.append(_NOT_ADMIN)
        silent = sum(service["status"] == "UNKNOWN" for service in services.values())
        nodes = self._nodes.read(hosts, services, notes)
        if self.api.newest("compute") <= _LAST_WITH_RAW_FREE_SPACE:
            nodes = {name: node | {"disk_available_least": 0} for name, node in nodes.items()}
        aggregates = self.api.get("compute", "/os-aggregates")["aggregates"]
        progress: Progress = self._progress if hosts is None else lambda *_: None
        with ThreadPoolExecutor(self._concurrency, "reader") as pool:
            listed = self._servers(hosts, progress, notes)
            extras = pool.submit(self._extras, listed, notes, whole_cloud=hosts is None)
            every = [raw for on_host in listed.values() for raw in on_host]
            ids = [raw["id"] for raw in every]
            groups = pool.submit(self._groups.read, ids, whole_cloud=hosts is None)
            masakari = pool.submit(self._masakari, hosts, notes)
            dead_agents = pool.submit(dead_agents_if_known, self, nodes.keys())
            others = pool.submit(self._others, notes, whole_cloud=hosts is None)
            # After the servers, so that a server created in the meantime shows as an allocation.
            uuids = [node["id"] for node in nodes.values()]
            providers = placement.read_providers(
                self.api, pool, uuids, progress, may_lack=hosts is None
            )
            traits = {
                h: providers[n["id"]].traits for h, n in nodes.items() if n["id"] in providers
            }
            shares = self._shares.read(every, traits, pool, progress, whole_cloud=hosts is None)
            self._await([extras, groups, masakari, dead_agents, others], progress)
        disks, also = extras.result()
        for server, what in shares.items():
            also[server].append(what)
        member_of = defaultdict(list)
        for aggregate in aggregates:
            for name in aggregate["hosts"]:
                member_of[name].append(aggregate["name"])
        found_hosts, servers = [], []
        for name, node in sorted(nodes.items()):
            provider, service = providers.get(node["id"]), services.get(name)
            if not provider or not service or service["status"] == "UNKNOWN":
                notes.append(
                    f"moacs ignores host {name}, because Nova or Placement does not show all its "
                    "data."
                )
                continue
            here = [self._server(raw, provider, disks, also) for raw in listed.get(name, ())]
            if node["hypervisor_type"] == UNREAD:
                unread = "a hypervisor that Nova cannot show while a cell is down"
                here = [replace(s, unmodelled=(*s.unmodelled, unread)) for s in here]
            servers += sorted(here, key=lambda server: server.id)
            claimed = claim_on(name, masakari.result(), enabled=service["status"] == "enabled")
            found_hosts.append(
                parse_host(
                    node,
                    service,
                    provider,
                    aggregates=member_of[name],
                    servers={server.id for server in here},
                    claimed=claimed,
                    services=others.result().get(name, ()),
                    dead_agent=dead_agents.result().get(name),
                )
            )
        if silent:
            notes.append(f"moacs ignores {count(silent, 'host')} in a cell that does not answer.")
        return Snapshot(
            taken_at=datetime.now(UTC).isoformat(timespec="seconds"),
            cloud=self.api.cloud(),
            hosts=tuple(found_hosts),
            servers=tuple(servers),
            server_groups=(*groups.result(), *groups_from_hints(listed)),
            aggregate_metadata={
                a["name"]: a["metadata"] for a in aggregates if a["metadata"] or not a["hosts"]
            },
            notes=tuple(notes),
        )

    def services(self, **query: str) -> dict[str, Service]:
        return {
            name: Service(
                raw["status"] == "enabled",
                raw["disabled_reason"],
                is_up(raw),
                raw["forced_down"],
                raw["updated_at"],
            )
            for name, raw in compute_services(self.api, **query).items()
            if raw["status"] != "UNKNOWN"
        }

    def service(self, host: str) -> Service | None:
        return self.services(host=host).get(host)

    def flavors(self) -> list[Flavor]:
        return read_flavors(self.api)

    def removed_hosts(self, hosts: Collection[str]) -> set[str]:
        """The list has a stub for each host of a cell that is down."""
        return set(hosts) - compute_services(self.api).keys()

    def other_services(self, host: str) -> tuple[str, ...]:
        for error in self._other_services.read().values():
            raise error
        return self._other_services.by_host({host, *self._providers()}).get(host, ())

    def dead_agents(self, hosts: Collection[str]) -> dict[str, str]:
        return agents.dead_agents(self.api, hosts)

    def has_reported(self, host: str) -> bool:
        uuid = self._providers().get(host)
        return bool(uuid and REPORT_TRAIT in placement.traits_of(self.api, uuid)["traits"])

    def libvirt_provider(self, host: str) -> str | None:
        node = self._nodes.read([host], self._services([host]), []).get(host)
        return node["id"] if node and node["hypervisor_type"] == "QEMU" else None

    def free_capacity(self, hosts: Collection[str] | None = None) -> dict[str, Resources]:
        providers = self._providers()
        trees = None if hosts is None else [providers[h] for h in hosts if h in providers]
        free = placement.free_capacity(self.api, trees)
        return {name: free[uuid] for name, uuid in providers.items() if uuid in free}

    def changes(self, since: float) -> Changes:
        return read_changes(self.api, self._equipment, self._groups, since)

    def past(self, since: float) -> Past:
        return self._past.read(since)

    def whereabouts(self, server: str) -> Whereabouts | None:
        try:
            raw = self.api.get("compute", f"/servers/{segment(server)}")["server"]
        except NotFound:
            return None
        if HOST not in raw:  # a stub, which says nothing of a migration
            raise Unavailable(f"The cell of server {server} does not answer. Check its database.")
        return Whereabouts(raw[HOST], raw["status"], raw.get(TASK))

    def migrations(self, server: str) -> list[Migration]:
        records = self.api.get("compute", "/os-migrations", instance_uuid=server)["migrations"]
        if self.api.newest("compute") <= _LAST_WITH_ERROR_FOR_FAILED:
            # This copy was rolled back. A copy that was not rolled back leaves an allocation.
            for raw in records:
                if (raw["migration_type"], raw["status"]) == (LIVE, "error") and raw[
                    "dest_compute"
                ]:
                    raw["status"] = "failed"
        found = [
            Migration(raw["id"], raw["status"], raw["dest_compute"], raw["migration_type"])
            for raw in records
        ]
        return sorted(found, key=lambda migration: migration.id)

    def copy_progress(self, server: str, migration: int) -> CopyProgress | None:
        running = self.api.get_once("compute", f"/servers/{segment(server)}/migrations")
        for raw in running["migrations"]:
            found = CopyProgress(*(raw.get(f"{name}_bytes") or 0 for name in _PROGRESS))
            if raw["id"] == migration and (found.memory_total or found.disk_total):
                return found
        return None

    def allocated_on(self, server: str) -> set[str]:
        held = placement.providers_of(self.api, server)
        return {name for name, uuid in self._providers().items() if uuid in held}

    def ports(self, server: str) -> dict[str, bool]:
        return self._equipment.ports(server)

    def failure_reason(self, server: str, request: str) -> str | None:
        path = f"/servers/{segment(server)}/os-instance-actions/{segment(request)}"
        try:
            action = self.api.get("compute", path, up_to=(2, 84))["instanceAction"]
        except NotFound:
            return None
        details = [event["details"] for event in action.get("events", ()) if event.get("details")]
        return brief(details[0]) if details else None

    def cpu_seconds(self, server: str) -> float | None:
        try:
            report = self.api.get_once("compute", f"/servers/{segment(server)}/diagnostics")
        except Refused:
            return None
        times = [cpu.get("time") for cpu in report.get("cpu_details", ())]
        return sum(times) / 1e9 if times and None not in times else None

    def _await(self, futures: list[Future[Any]], progress: Progress) -> None:
        first = seen = self.api.replies
        while wait(futures, timeout=0.2).not_done:
            if self.api.replies != seen:
                seen = self.api.replies
                progress("Reading images, ports and groups", seen - first, None)

    def _services(self, hosts: Collection[str] | None) -> dict[str, Json]:
        """Reads the whole list if a host is not known yet, or is in a cell that is down."""
        if hosts is not None and len(hosts) <= FEW and self._nodes.provider_of.keys() >= set(hosts):
            found = {h: raw for h in hosts if (raw := compute_services(self.api, host=h).get(h))}
            if sum(raw["status"] != "UNKNOWN" for raw in found.values()) == len(hosts):
                return found
        return compute_services(self.api)

    def _providers(self) -> dict[str, str]:
        if not self._nodes.provider_of:
            self._nodes.read(None, compute_services(self.api), [])
        return self._nodes.provider_of

    def _servers(
        self, hosts: Collection[str] | None, progress: Progress, notes: list[str]
    ) -> dict[str, list[Json]]:
        """By host. A paged list leaves out a cell that is down, but Placement shows its servers."""
        by_id = {}
        queries: list[Json] = [{}] if hosts is None else [{"host": name} for name in hosts]
        for query in queries:
            for raw in list_servers(self.api, notes, **query):
                by_id[raw["id"]] = raw
                progress("Reading servers", len(by_id), None)
        by_host = defaultdict(list)
        for raw in by_id.values():
            if HOST not in raw:
                raise Forbidden(
                    "Nova does not show this user which host each server is on. Give this user the "
                    "admin role."
                )
            if raw[HOST]:
                by_host[raw[HOST]].append(raw)
        return by_host

    def _extras(
        self, listed: dict[str, list[Json]], notes: list[str], *, whole_cloud: bool
    ) -> tuple[dict[str, Disks], dict[str, list[str]]]:
        """For each server, its disks, and any other features that prevent its migration."""
        disks: dict[str, Disks] = {}
        found: dict[str, list[str]] = defaultdict(list)
        servers = [raw for on_host in listed.values() for raw in on_host]
        try:
            disks = self._equipment.read(servers, whole_cloud=whole_cloud)
            is_admin = self._is_admin()  # Cinder hides volumes from other users; a note says so
            for server, own in disks.items():
                if own.encrypted:
                    found[server].append(ENCRYPTED_VOLUME)
                if own.unread and is_admin:
                    found[server].append("a volume that Cinder does not show")
            for server in self._equipment.passed_through(servers):
                found[server].append(SRIOV_PORT)
        except Unavailable as error:
            if not whole_cloud:
                raise
            # The snapshot continues, because moacs needs it to power on and enable hosts.
            notes.append(
                "moacs migrates no server, because it cannot read images, volumes or ports: "
                f"{error}"
            )
            found |= {raw["id"]: ["ports or an image that could not be read"] for raw in servers}
        return disks, found

    def _masakari(self, hosts: Collection[str] | None, notes: list[str]) -> dict[str, Json] | None:
        """By host, or None on failure. The snapshot continues: it is needed to enable hosts."""
        try:
            return {entry["name"]: entry for entry in Masakari(self.api).entries(hosts).values()}
        except CloudError as error:
            notes.append(f"moacs cannot read which hosts Masakari has reserved: {error}")
            return None if self._is_admin() else {}

    def _others(self, notes: list[str], *, whole_cloud: bool) -> dict[str, tuple[str, ...]]:
        """A snapshot of a few hosts uses the cached lists. A power-off reads them again."""
        for project, error in self._other_services.read().items() if whole_cloud else ():
            notes.append(
                f"moacs does not power off any host until {project} lists its services: {error}"
            )
        return self._other_services.by_host(self._nodes.provider_of)

    def _is_admin(self) -> bool:
        return "admin" in map(str.lower, self.api.roles())

    def _server(
        self,
        raw: Json,
        provider: placement.Provider,
        disks: dict[str, Disks],
        also: dict[str, list[str]],
    ) -> Server:
        features = list(also[raw["id"]])
        if raw["id"] in provider.nested:
            features.append("resources from a nested provider")
        if hinted(raw, "same_host"):
            features.append("a same_host hint")
        return parse_server(
            raw,
            provider.held_by(raw["id"]) if raw["id"] in provider.allocations else None,
            also=features,
            image=disks.get(raw["id"], Disks()).image,
            opt_out_keys=self._opt_out_keys,
            volume_fault=disks.get(raw["id"], Disks()).fault,
        )


def compute_services(api: ReadApi, **query: str) -> dict[str, Json]:
    found = api.get("compute", "/os-services", up_to=None, binary="nova-compute", **query)
    return {service["host"]: service for service in found["services"]}
