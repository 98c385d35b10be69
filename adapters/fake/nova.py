"""The fake cloud as Nova's API shows it."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import UTC, datetime

from adapters.errors import HostNotFound, Refused
from adapters.fake.cloud import FakeCloud
from adapters.fake.http import Accepted, Handler, HttpError, Json, Request, uuid_of
from adapters.fake.other_apis import services_of, volumes_of
from adapters.openstack.listing import REQUEST
from adapters.openstack.past import TERMINATED
from adapters.snapshot import (
    ACCELERATORS,
    HUGE_PAGES,
    MARKS,
    NUMA_TOPOLOGY,
    PCI_DEVICES,
    PINNED_CPUS,
    Host,
    Server,
)

OPT_OUT_KEY = "moacs_opt_out"
_SPEC_FOR = {
    NUMA_TOPOLOGY: {"hw:numa_nodes": "1"},
    PINNED_CPUS: {"hw:cpu_policy": "dedicated"},
    HUGE_PAGES: {"hw:mem_page_size": "any"},
    PCI_DEVICES: {"pci_passthrough:alias": "nic:1"},
    ACCELERATORS: {"accel:device_profile": "fpga"},
}


class Nova:
    def __init__(self, cloud: FakeCloud) -> None:
        self.cloud = cloud
        self.newest = (2, 100)
        self.page_size = 1000
        self.overrides: dict[str, Json] = {}  # merged into a server's document
        self.shares: dict[str, list[str]] = {}  # by server
        self.actions: dict[str, list[str]] = {}  # by server, newest first
        self.down_cell: set[str] = set()  # hosts whose database does not answer
        self._marks = {mark for host in cloud.hosts.values() for mark in host.marks}
        self._by_uuid = {
            uuid_of(k, name): name for name in cloud.hosts for k in ("node", "service")
        }

    def table(self) -> dict[str, Handler]:
        return {
            "GET /os-services": self.services,
            "PUT /os-services/{}": self.set_service,
            "GET /os-hypervisors/detail": self.hypervisors,
            "GET /os-hypervisors/{}": self.hypervisor,
            "GET /os-aggregates": lambda _: {"aggregates": self._aggregates()},
            "POST /os-aggregates": self.create_aggregate,
            "POST /os-aggregates/{}/action": self.change_aggregate,
            "DELETE /os-aggregates/{}": self.delete_aggregate,
            "GET /flavors/detail": self.flavors,
            "GET /os-server-groups": self.groups,
            "GET /os-server-groups/{}": self.group,
            "GET /os-migrations": self.migrations,
            "GET /servers/detail": self.servers,
            "GET /servers/{}": self.server,
            "GET /servers/{}/diagnostics": self.diagnostics,
            "GET /servers/{}/os-instance-actions": self.list_actions,
            "GET /servers/{}/os-instance-actions/{}": self.action,
            "GET /servers/{}/migrations": self.running_migrations,
            "GET /servers/{}/shares": self.list_shares,
            "POST /servers/{}/action": self.migrate,
            "DELETE /servers/{}/migrations/{}": self.abort,
            "POST /servers/{}/migrations/{}/action": self.force_complete,
        }

    def flavors(self, request: Request) -> Json:
        documents = (self._document(flavor.server, request) for flavor in self.cloud.flavors())
        return {"flavors": [d["flavor"] | {"id": d["id"], "name": d["id"]} for d in documents]}

    def services(self, request: Request) -> Json:
        found = []
        host = request.query.get("host")
        for name in self.cloud.hosts.keys() & {host} if host else self.cloud.hosts:
            service = self.cloud.service(name)
            assert service
            stub: Json = {"binary": "nova-compute", "host": name, "status": "UNKNOWN"}
            if name not in self.down_cell:
                stub |= {
                    "id": uuid_of("service", name),
                    "zone": self.cloud.hosts[name].zone or "nova",
                    "status": "enabled" if service.enabled else "disabled",
                    "disabled_reason": service.disabled_reason,
                    "state": "up" if service.up else "down",
                    "forced_down": self.cloud.hosts[name].forced_down,
                    "updated_at": service.heartbeat,
                }
            found.append(stub)
        if not (host or "binary" in request.query):
            found += services_of(self.cloud, "nova")
        return {"services": found}

    def set_service(self, request: Request, id_: str) -> Json:
        name, reason = self._host(id_).name, request.body.get("disabled_reason")
        if len(reason or "") > 255:
            raise HttpError(400, "Invalid input for field/attribute disabled_reason.")
        if request.body["status"] == "enabled":
            self.cloud.enable(name)
        else:
            self.cloud.disable(name, reason)
        return {"service": self.services(Request({"host": name}, None, (2, 1)))["services"][0]}

    def hypervisors(self, request: Request) -> Json:
        ids = [uuid_of("node", name) for name in self.cloud.hosts if name not in self.down_cell]
        page = self._page(ids, request)
        return self._listing("hypervisors", [self._node(self._host(id_)) for id_ in page], request)

    def hypervisor(self, _: Request, id_: str) -> Json:
        if (host := self._host(id_)).name in self.down_cell:
            raise HttpError(500, "Unexpected API Error: DBConnectionError")
        return {"hypervisor": self._node(host)}

    def list_shares(self, request: Request, id_: str) -> Json:
        if request.version < (2, 97):
            raise HttpError(404, "The resource could not be found.")
        shares = self.shares.get(self._server(id_).id, ())
        return {"shares": [{"share_id": s, "status": "active", "tag": s} for s in shares]}

    def servers(self, request: Request) -> Json:
        if "changes-since" in request.query:
            return self._changed(request)
        servers: Iterable[Server] = self.cloud.servers.values()
        if "all_tenants" not in request.query:
            servers = ()
        host = request.query.get("host")
        ids = [s.id for s in servers if host in (None, s.host) and s.host not in self.down_cell]
        page = [self._document(self._server(id_), request) for id_ in self._page(ids, request)]
        return self._listing("servers", page, request)

    def groups(self, request: Request) -> Json:
        start = int(request.query.get("offset", 0))
        numbers = range(len(self.cloud.groups))[start : start + self.page_size]
        return {"server_groups": list(map(self._group, numbers))}

    def group(self, _: Request, id_: str) -> Json:
        for number in range(len(self.cloud.groups)):
            if _group_id(number) == id_:
                return {"server_group": self._group(number)}
        raise HttpError(404, f"Instance group {id_} could not be found.")

    def server(self, request: Request, id_: str) -> Json:
        document = self._document(self._server(id_), request)
        if request.version >= (2, 71):
            groups = enumerate(self.cloud.groups)
            document["server_groups"] = [_group_id(n) for n, g in groups if id_ in g.members]
        return {"server": document}

    def create_aggregate(self, request: Request) -> Json:
        name = request.body["aggregate"]["name"]
        if name not in MARKS or name in self._marks:
            raise HttpError(409, f"Aggregate {name} exists, or is not one that the fake can make.")
        self._marks.add(name)
        return {"aggregate": {"id": MARKS.index(name) + 1, "name": name}}

    def change_aggregate(self, request: Request, id_: str) -> Json:
        ((action, body),) = request.body.items()
        change = self.cloud.mark if action == "add_host" else self.cloud.unmark
        change(body["host"], MARKS[int(id_) - 1])
        return {}

    def delete_aggregate(self, _: Request, id_: str) -> Json:
        mark = MARKS[int(id_) - 1]
        if any(mark in host.marks for host in self.cloud.hosts.values()):
            raise HttpError(400, "Cannot remove aggregate: Host aggregate is not empty.")
        self._marks.discard(mark)
        return {}

    def migrations(self, request: Request) -> Json:
        found = self.cloud.migrations(request.query["instance_uuid"])[::-1]
        records = [
            {
                "id": m.id,
                "status": m.status,
                "dest_compute": m.destination,
                "migration_type": m.kind,
            }
            for m in found
        ]
        return {"migrations": records}

    def running_migrations(self, _: Request, id_: str) -> Json:
        return {
            "migrations": [
                {
                    "id": migration.id,
                    "memory_total_bytes": copy.memory_total,
                    "memory_remaining_bytes": copy.memory_remaining,
                    "memory_processed_bytes": copy.memory_sent,
                    "disk_total_bytes": copy.disk_total,
                    "disk_remaining_bytes": copy.disk_remaining,
                }
                for migration in self.cloud.migrations(self._server(id_).id)
                if (copy := self.cloud.copy_progress(id_, migration.id))
            ]
        }

    def diagnostics(self, _: Request, id_: str) -> Json:
        seconds = self.cloud.cpu_seconds(self._server(id_).id)
        if seconds is None:
            raise HttpError(409, f"Cannot 'get_diagnostics' instance {id_} in its power state")
        return {"cpu_details": [{"id": 0, "time": int(seconds * 1e9), "utilisation": None}]}

    def list_actions(self, _: Request, id_: str) -> Json:
        return {"instanceActions": [{"action": name} for name in self.actions.get(id_, ())]}

    def action(self, _: Request, id_: str, request_id: str) -> Json:
        reason = self.cloud.failure_reason(id_, request_id)
        return {"instanceAction": {"events": [{"details": reason}]}}

    def migrate(self, request: Request, id_: str) -> Accepted:
        ((action, body),), server = request.body.items(), self._server(id_).id
        try:
            if action == "confirmResize":
                self.cloud.confirm(server)
                return Accepted()
            start = {"os-migrateLive": self.cloud.migrate, "migrate": self.cloud.migrate_cold}[
                action
            ]
            return Accepted(start(server, body["host"]))
        except Refused as error:
            raise HttpError(400 if isinstance(error, HostNotFound) else 409, str(error)) from None

    def abort(self, _: Request, id_: str, migration: str) -> Accepted:
        self.cloud.abort(self._server(id_).id, int(migration))
        return Accepted()

    def force_complete(self, _: Request, id_: str, migration: str) -> Accepted:
        self.cloud.force_complete(self._server(id_).id, int(migration))
        return Accepted()

    def _changed(self, request: Request) -> Json:
        since = datetime.fromisoformat(request.query["changes-since"]).timestamp()
        changes, lifetimes = self.cloud.changes(since), self.cloud.lifetimes
        ids = {*changes.hosts, *(life.server.id for life in lifetimes.since(since))}
        lives = (lifetimes.of[id_] for id_ in sorted(ids) if id_ in lifetimes.of)
        found = {}
        for life in sorted(lives, key=lambda life: -life.started):
            server, ended = self.cloud.servers.get(life.server.id, life.server), life.ended
            found[server.id] = self._document(server, request) | {"created": _text(life.started)}
            if ended:
                found[server.id] |= {"status": "DELETED", TERMINATED: _text(ended).rstrip("Z")}
        for boot in changes.refused:
            at = _text(boot.at)
            found[boot.server.id] = self._document(boot.server, request) | {
                "status": "ERROR",
                "fault": {"message": "No valid host was found. ", "created": at},
                "OS-EXT-SRV-ATTR:host": None,
                "OS-EXT-AZ:availability_zone": boot.zone or "",
                REQUEST: boot.request,
            }
        return self._listing(
            "servers", [found[id_] for id_ in self._page(list(found), request)], request
        )

    def _group(self, number: int) -> Json:
        group = self.cloud.groups[number]
        return {
            "id": _group_id(number),
            "name": group.name,
            "policy": group.policy,
            "rules": {"max_server_per_host": group.max_server_per_host},
            "members": [m for m in group.members if m in self.cloud.servers],
        }

    def _host(self, uuid: str) -> Host:
        if uuid not in self._by_uuid:
            raise HttpError(404, f"{uuid} could not be found.")
        return self.cloud.hosts[self._by_uuid[uuid]]

    def _server(self, id_: str) -> Server:
        if id_ not in self.cloud.servers:
            raise HttpError(404, f"Instance {id_} could not be found.")
        return self.cloud.servers[id_]

    def _limit(self, request: Request) -> int:
        return min(int(request.query.get("limit", self.page_size)), self.page_size)

    def _page(self, ids: list[str], request: Request) -> list[str]:
        marker = request.query.get("marker")
        start = ids.index(marker) + 1 if marker else 0
        return ids[start : start + self._limit(request)]

    def _listing(self, key: str, items: list[Json], request: Request) -> Json:
        full = len(items) == self._limit(request)
        links = (
            {f"{key}_links": [{"rel": "next", "href": f"?marker={items[-1]['id']}"}]}
            if full
            else {}
        )
        return {key: items} | links

    def _aggregates(self) -> list[Json]:
        members: dict[str, list[str]] = defaultdict(list, {mark: [] for mark in self._marks})
        for host in self.cloud.hosts.values():
            for name in (*host.aggregates, *host.marks):
                members[name].append(host.name)
        return [
            {
                "id": MARKS.index(name) + 1 if name in MARKS else number,
                "name": name,
                "hosts": hosts,
                "metadata": self.cloud.aggregate_metadata.get(name, {}),
            }
            for number, (name, hosts) in enumerate(members.items(), len(MARKS) + 1)
        ]

    def _node(self, host: Host) -> Json:
        return {
            "id": uuid_of("node", host.name),
            "hypervisor_hostname": host.node or f"{host.name}.fake.test",
            "hypervisor_type": host.hypervisor_type or "QEMU",
            "hypervisor_version": host.hypervisor_version,
            "disk_available_least": self.cloud.host_as_shown(host.name).disk_available_gb,
            "cpu_info": {
                "features": host.cpu_features,
                "model": host.cpu_model,
                "topology": {"cells": host.numa_nodes},
            },
            "service": {"id": uuid_of("service", host.name), "host": host.name},
        }

    def _document(self, server: Server, request: Request) -> Json:
        if server.host in self.down_cell:
            return {"id": server.id, "status": "UNKNOWN"}
        specs = {f"trait:{name}": "required" for name in server.required_traits}
        specs |= {f"trait:{name}": "forbidden" for name in server.forbidden_traits}
        specs |= {
            f"resources:{name}": str(n) for name, n in server.resources.items() if not server.host
        }
        unmodelled = server.unmodelled if server.movable else (*server.unmodelled, "pinned")
        for what in unmodelled:
            specs |= _SPEC_FOR.get(what, {"capabilities:fake": what})
        if server.numa_nodes:
            specs["hw:numa_nodes"] = str(server.numa_nodes)
        elif {NUMA_TOPOLOGY, PINNED_CPUS, HUGE_PAGES}.intersection(server.unmodelled):
            specs["hw:numa_mem.0"] = str(server.memory_mb)  # so that its nodes stay unknown
        if server.page_size:
            specs["hw:mem_page_size"] = server.page_size
        image: Json = {"id": "image"} | ({"properties": {}} if request.version >= (2, 98) else {})
        return {
            "id": server.id,
            "name": server.name,
            "tenant_id": server.project,
            "status": server.status,
            "locked": server.locked,
            "metadata": {OPT_OUT_KEY: "true"} if server.opted_out else {},
            "image": "" if server.volume_backed else image,
            "config_drive": "True" if server.config_drive else "",
            "flavor": {
                "original_name": server.flavor,
                "vcpus": server.vcpus,
                "ram": server.memory_mb,
                "disk": server.disk_gb,
                "extra_specs": specs,
            },
            "os-extended-volumes:volumes_attached": volumes_of(self.cloud, server.id),
            "OS-EXT-SRV-ATTR:host": server.host,
            "OS-EXT-STS:task_state": server.task,
        } | self.overrides.get(server.id, {})


def _text(time: float) -> str:
    return datetime.fromtimestamp(time, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def _group_id(number: int) -> str:
    return f"00000000-0000-4000-8000-{number:012x}"
