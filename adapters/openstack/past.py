"""When servers took and gave up their capacity, from Nova's list of changed servers."""

from contextlib import suppress

from msgspec.structs import replace

from adapters.cloud import Lifetime, Past, Progress
from adapters.errors import Forbidden
from adapters.openstack.client.api import Json, NotFound, ReadApi, segment
from adapters.openstack.listing import changed_since, time_of
from adapters.openstack.servers import HOST, parse_server

MOST_RECORDS = 100_000  # Nova needs several minutes to list as many
LAUNCHED, TERMINATED = "OS-SRV-USG:launched_at", "OS-SRV-USG:terminated_at"
_LONGEST_BUILD_SECONDS = 3600
_MOST_ASKED = 500  # in one reading, about servers that were launched again
_NEEDS_A_HOST = ("unshelve", "evacuate")
_KEEPS_ITS_CAPACITY = ("rebuild", "rescue", "resize", "migrate", "revertResize")


class PastReader:
    def __init__(self, api: ReadApi, progress: Progress) -> None:
        self._api, self._progress = api, progress
        self._needed_a_host: dict[tuple[str, float], bool] = {}  # by server and time of launch

    def read(self, since: float) -> Past:
        """The newest servers come first, so a list that is too long still covers the last days."""
        found, known, self._needed_a_host = dict[str, Lifetime](), self._needed_a_host, {}
        for number, raw in enumerate(changed_since(self._api, since), 1):
            self._progress("Reading past servers", number, None)
            # Otherwise it never had a host, is shelved, is too old, or its cell is down.
            if raw.get(HOST) and "ram" in raw["flavor"]:
                found[raw["id"]] = self._lifetime(raw, since, known)
            if number >= MOST_RECORDS and "created" in raw:
                return Past(tuple(found.values()), max(since, time_of(raw["created"])))
        return Past(tuple(found.values()), since)

    def _lifetime(self, raw: Json, since: float, known: dict[tuple[str, float], bool]) -> Lifetime:
        started, launched = time_of(raw["created"]), time_of(raw.get(LAUNCHED) or raw["created"])
        if launched > max(since, started + _LONGEST_BUILD_SECONDS):
            key = raw["id"], launched
            self._needed_a_host[key] = known[key] if key in known else self._ask(raw["id"])
            started = launched if self._needed_a_host[key] else started
        server = parse_server(raw | {HOST: None}, None, also=(), image={}, opt_out_keys=())
        is_deleted = raw["status"] == "DELETED"
        ended = time_of(raw.get(TERMINATED) or raw["updated"]) if is_deleted else None
        return Lifetime(replace(server, host=raw[HOST]), started, ended)

    def _ask(self, server: str) -> bool:
        """Whether its last launch needed a host. In doubt it did, which gives a larger reserve."""
        path = f"/servers/{segment(server)}/os-instance-actions"
        with suppress(NotFound, Forbidden):
            is_allowed = len(self._needed_a_host) < _MOST_ASKED
            for action in self._api.get("compute", path)["instanceActions"] if is_allowed else ():
                if action["action"] in (*_NEEDS_A_HOST, *_KEEPS_ITS_CAPACITY):  # newest first
                    return action["action"] in _NEEDS_A_HOST
        return True
