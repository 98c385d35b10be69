"""Every change that the product can make to Nova, Placement and Masakari."""

from adapters.cloud import REPORT_TRAIT
from adapters.errors import HostNotFound, Refused
from adapters.openstack import placement
from adapters.openstack.client.api import Api, Json, segment
from adapters.openstack.masakari import Masakari
from adapters.openstack.reader import OpenStackReader, compute_services


class OpenStackWriter:
    def __init__(self, api: Api) -> None:
        self._api, self._reader = api, OpenStackReader(api)

    def migrate(self, server: str, destination: str) -> str:
        # Never `force`: it skips the scheduler, and can leave a group's member in ERROR.
        body = {"os-migrateLive": {"host": destination, "block_migration": "auto"}}
        return self._start_migration(server, destination, body)

    def migrate_cold(self, server: str, destination: str) -> str:
        return self._start_migration(server, destination, {"migrate": {"host": destination}})

    def confirm(self, server: str) -> None:
        self._send("POST", f"/servers/{segment(server)}/action", {"confirmResize": None})

    def abort(self, server: str, migration: int) -> None:
        self._send("DELETE", f"/servers/{segment(server)}/migrations/{migration}")

    def force_complete(self, server: str, migration: int) -> None:
        path = f"/servers/{segment(server)}/migrations/{migration}/action"
        self._send("POST", path, {"force_complete": None})

    def disable(self, host: str, reason: str) -> str:
        return self._set_service(host, {"status": "disabled", "disabled_reason": reason[:255]})

    def enable(self, host: str) -> str:
        return self._set_service(host, {"status": "enabled"})

    def ask_for_report(self, host: str) -> bool:
        uuid = self._reader.libvirt_provider(host)
        if not uuid:
            return False
        found = placement.traits_of(self._api, uuid)
        if REPORT_TRAIT not in found["traits"]:  # already removed, unless no host has the trait
            return bool(placement.providers(self._api, required=REPORT_TRAIT))
        found["traits"].remove(REPORT_TRAIT)
        self._api.write("placement", "PUT", f"/resource_providers/{segment(uuid)}/traits", found)
        return True

    def set_maintenance(self, host: str, *, on: bool) -> None:
        for path, entry in Masakari(self._api).entries([host]).items():
            if entry["on_maintenance"] != on:
                self._api.write("instance_ha", "PUT", path, {"host": {"on_maintenance": on}})

    def mark(self, host: str, mark: str) -> None:
        if not self._aggregate(mark):
            self._send("POST", "/os-aggregates", {"aggregate": {"name": mark}})
        aggregate = self._aggregate(mark)
        if aggregate and host not in aggregate["hosts"]:
            path = f"/os-aggregates/{aggregate['id']}/action"
            self._send("POST", path, {"add_host": {"host": host}})

    def unmark(self, host: str, mark: str) -> None:
        if aggregate := self._aggregate(mark):
            path = f"/os-aggregates/{aggregate['id']}"
            if host in aggregate["hosts"]:
                self._send("POST", f"{path}/action", {"remove_host": {"host": host}})
            if set(aggregate["hosts"]) <= {host}:
                self._send("DELETE", path)

    def _start_migration(self, server: str, destination: str, body: Json) -> str:
        self._api.renew_token()
        try:
            return self._send("POST", f"/servers/{segment(server)}/action", body, may_wait=False)
        except Refused as error:  # Nova has no error code for this, only a message
            if f"Compute host {destination} could not be found" in str(error):
                raise HostNotFound(str(error)) from None
            raise

    def _aggregate(self, name: str) -> Json | None:
        aggregates = self._api.get("compute", "/os-aggregates")["aggregates"]
        return next((aggregate for aggregate in aggregates if aggregate["name"] == name), None)

    def _set_service(self, host: str, body: Json) -> str:
        service = compute_services(self._api, host=host).get(host)
        if not service or "id" not in service:
            raise Refused(f"Nova has no compute service on {host}.")
        is_wake = body["status"] == "enabled"
        return self._send("PUT", f"/os-services/{service['id']}", body, may_wait=is_wake)

    def _send(
        self, method: str, path: str, body: Json | None = None, *, may_wait: bool = True
    ) -> str:
        return self._api.write("compute", method, path, body, may_wait=may_wait)
