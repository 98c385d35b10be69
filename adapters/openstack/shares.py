"""Manila shares. Nova refuses to live-migrate a server that has a share."""

import threading
from collections.abc import Collection, Mapping
from concurrent.futures import Executor

from adapters.cloud import Progress
from adapters.errors import Forbidden, Unavailable
from adapters.openstack.client.api import Json, NotFound, ReadApi, segment
from adapters.openstack.servers import HOST
from adapters.snapshot import MANILA_SHARE

_WITH_SHARES = (2, 97)
_UNREAD = "Manila shares that could not be read"
_STATES_THAT_ALLOW_A_CHANGE = ("SHUTOFF", "ERROR")


class Shares:
    """Each answer costs a call, so it is kept until the server changes."""

    def __init__(self, api: ReadApi) -> None:
        self._api = api
        self._known: dict[str, tuple[str | None, bool]] = {}  # by server, with its `updated`

    def read(
        self,
        servers: Collection[Json],
        traits: Mapping[str, Collection[str]],  # by host
        pool: Executor,
        progress: Progress,
        *,
        whole_cloud: bool,
    ) -> dict[str, str]:
        """The servers that cannot migrate, each with the reason."""
        able = [raw for raw in servers if _could_have_a_share(raw, traits.get(raw[HOST], ()))]
        if not able or not self._are_offered():
            return {}
        known = dict(self._known)  # a copy, since two threads may be reading the cloud
        unknown = [raw for raw in able if not _is_current(known, raw)]
        found, failed = {}, threading.Event()

        def ask(raw: Json) -> bool | None:
            try:
                return None if failed.is_set() else self._has_a_share(raw["id"])
            except Unavailable:
                if not whole_cloud:
                    raise
                failed.set()  # the snapshot continues at once: it is needed to enable hosts
                return None

        for done, (raw, has_one) in enumerate(zip(unknown, pool.map(ask, unknown), strict=True), 1):
            progress("Reading shares", done, len(unknown))
            if has_one is None:
                found[raw["id"]] = _UNREAD
            else:
                known[raw["id"]] = raw.get("updated"), has_one
        ids = {raw["id"] for raw in able} - found.keys()
        self._known = {id_: known[id_] for id_ in ids} if whole_cloud else known
        return found | {id_: MANILA_SHARE for id_ in ids if known[id_][1]}

    def _are_offered(self) -> bool:
        has_manila = self._api.offers("shared-file-system")
        return has_manila and self._api.newest("compute") >= _WITH_SHARES

    def _has_a_share(self, server: str) -> bool:
        path = f"/servers/{segment(server)}/shares"
        try:
            return bool(self._api.get("compute", path, up_to=_WITH_SHARES)["shares"])
        except (NotFound, Forbidden):  # Nova itself still refuses the migration
            return False


def _could_have_a_share(raw: Json, traits: Collection[str]) -> bool:
    """As in Nova's `check_shares_supported`."""
    has_page_size = "hw:mem_page_size" in raw["flavor"].get("extra_specs", {})
    shares_memory = has_page_size or "COMPUTE_MEM_BACKING_FILE" in traits
    return shares_memory and "COMPUTE_STORAGE_VIRTIO_FS" in traits


def _is_current(known: Mapping[str, tuple[str | None, bool]], raw: Json) -> bool:
    """Nova changes the shares only of a stopped or failed server, and a start changes `updated`."""
    return (
        raw["id"] in known
        and known[raw["id"]][0] == raw.get("updated")
        and raw["status"] not in _STATES_THAT_ALLOW_A_CHANGE
    )
