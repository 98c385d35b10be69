"""Servers that Nova cannot migrate, that moacs cannot plan for, or that need `also_move`."""

from collections.abc import Iterable

from adapters.snapshot import (
    ACCELERATORS,
    ENCRYPTED_VOLUME,
    HUGE_PAGES,
    MANILA_SHARE,
    NO_ALLOCATION,
    NUMA_TOPOLOGY,
    PCI_DEVICES,
    PINNED_CPUS,
    SRIOV_PORT,
    Server,
)
from moacs_operator.config.options import ALSO_MOVE
from moacs_operator.policy.cloud.holds import Kind
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.rules.reason import SERVER, Code, Reason, clear_hold
from moacs_operator.policy.rules.rule import Layout, Rule

_CAN_MIGRATE = ("ACTIVE", "PAUSED", "SHUTOFF")
_OF_NUMA = (NUMA_TOPOLOGY, PINNED_CPUS, HUGE_PAGES)
_WITHOUT = {
    "stopped": (Code.NOT_RUNNING, "is SHUTOFF"),
    "locked": (Code.LOCKED_SERVER, "is locked"),
    "numa": (Code.UNMODELLED_SERVER, "has {}"),
}
_ONLY_LIVE = {PCI_DEVICES, SRIOV_PORT}  # in a cold migration, Nova finds new devices or refuses
_RUN = "openstack server"
_TO_STOP = f"Stop the server with `{_RUN} stop {SERVER}`, and drain with `--also-move stopped`"
# By status or feature. Nova migrates none of these servers, live or cold.
_TO_FREE = {
    "SUSPENDED": f"Resume the server with `{_RUN} resume {SERVER}`",
    "RESCUE": f"End the rescue with `{_RUN} unrescue {SERVER}`",
    "VERIFY_RESIZE": f"Ask its owner to run `{_RUN} resize confirm {SERVER}`, or `resize revert`",
    "ERROR": f"Fix the fault that `{_RUN} show {SERVER}` names, and run "
    f"`{_RUN} reboot --hard {SERVER}`",
    "SHELVED": f"Take the server off its host with `{_RUN} shelve --offload {SERVER}`",
    "SOFT_DELETED": f"Run `{_RUN} delete --force {SERVER}`, or `{_RUN} restore {SERVER}`",
    MANILA_SHARE: f"Stop the server with `{_RUN} stop {SERVER}`, detach each share with "
    f"`{_RUN} remove share {SERVER} <share>`, and drain with `--also-move stopped`",
    ACCELERATORS: f"Shelve the server with `{_RUN} shelve --offload {SERVER}`, and "
    "unshelve it after the maintenance",
    NO_ALLOCATION: f"Run `nova-manage placement heal_allocations --instance {SERVER}`",
}


def lacking_words(cloud: CloudView) -> list[str]:
    """The values of `[scope] also_move` that some server needs, and that are not set."""
    needed = set[str]().union(*filter(None, map(needs, cloud.snapshot.servers)))
    return [word for word in ALSO_MOVE if word in needed - set(cloud.config.scope.also_move)]


def needs(server: Server) -> list[str]:
    """The values that `also_move` must have before the server may migrate."""
    words = []
    if server.move_kind == "cold":
        words.append("stopped")
    if server.locked:
        words.append("locked")
    if server.numa_nodes:
        words.append("numa")
    return words


def code_without(word: str) -> Code:
    """Why a server stays while `also_move` lacks this word."""
    return _WITHOUT[word][0]


def _beyond_us(server: Server) -> list[str]:
    handled = (ENCRYPTED_VOLUME, *(_OF_NUMA if server.numa_nodes else ()))
    return [what for what in server.unmodelled if what not in handled]


class ServerState(Rule):
    def singles_out(self) -> Iterable[str]:
        return self.servers_on(self.options.draining)

    def blocks(self, server: Server, layout: Layout) -> Reason | None:
        if server.task:
            return Reason(Code.BUSY_SERVER, f"is busy ({server.task})")
        if (
            server.status == "ACTIVE"
            and server.movable
            and not (server.unmodelled or server.locked or server.numa_nodes)
        ):
            return None  # a fast path for the usual server, which matters in a large cloud
        scope = self.cloud.config.scope
        if server.status not in _CAN_MIGRATE:
            remedy = _TO_FREE.get(server.status, f"Wait until `{_RUN} show {SERVER}` says ACTIVE")
            return Reason(Code.NOT_RUNNING, f"is {server.status}, so it cannot migrate", remedy)
        if other := _beyond_us(server):
            only_live = set(other) <= _ONLY_LIVE
            if not (
                only_live and server.move_kind == "cold" and server.host in self.options.draining
            ):
                text = f"has {' and '.join(other)}, so moacs does not migrate it"
                remedy = next(filter(None, map(_TO_FREE.get, other)), "")
                return Reason(Code.UNMODELLED_SERVER, text, _TO_STOP if only_live else remedy)
        if ENCRYPTED_VOLUME in server.unmodelled and not scope.may_read_volume_keys:
            text = f"has {ENCRYPTED_VOLUME}, and [scope] may_read_volume_keys is off"
            return Reason(Code.ENCRYPTED_VOLUME, text)
        if lacking := [word for word in needs(server) if word not in self.also_move]:
            code, what = _WITHOUT[lacking[0]]
            what = what.format(
                " and ".join(w for w in server.unmodelled if w in _OF_NUMA) or NUMA_TOPOLOGY
            )
            words = ",".join(needs(server))
            remedy = f"Add {words} to [scope] also_move, or drain with `--also-move {words}`"
            text = f"{what}, and [scope] also_move does not include {', '.join(lacking)}"
            return Reason(code, text, remedy)
        if server.move_kind == "cold" and (hold := self.cloud.holds.get(Kind.COLD_FAULT)):
            return Reason(
                Code.COLD_FAULT,
                f"is not migrated, because an earlier cold migration caused damage: {hold.reason}",
                clear_hold(hold.kind),
            )
        if not server.movable:
            return Reason(Code.NOT_MOVABLE, "is marked as not movable")
        return None
