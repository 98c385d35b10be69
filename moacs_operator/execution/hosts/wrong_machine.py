"""Did a power-off reach another machine than its host? Then there is no other until a person says.

Two signs show it: another host falls silent meanwhile, or this one reports while its BMC says off.
"""

import structlog

from adapters.cloud import Service
from adapters.text import some
from moacs_operator.execution.hosts.records import HostRecords
from moacs_operator.policy.cloud.holds import Kind

log = structlog.get_logger()

_TO_BE_CALLED_DOWN_SECONDS = 180  # Nova takes a minute by default
_UNDO_SECONDS = 2 * 3600  # after that, someone may have their own reason to switch it off
_CURE = (
    "Unless that has another cause, check the address of its BMC. "
    "Then run `moacs status --clear wrong-machine`"
)


def watch(records: HostRecords, host: str, services: dict[str, Service], seconds: float) -> None:
    """Call before the power-off, which may take so long."""
    silent = " ".join(
        name for name, service in services.items() if not service.up and name not in records.all
    )
    records.hold(Kind.SHUTTING_DOWN, host, silent, seconds + _TO_BE_CALLED_DOWN_SECONDS)


def look(records: HostRecords, services: dict[str, Service]) -> None:
    """Raise the alarm if a power-off may just have silenced another host."""
    watches, now = records.holds.of_kind(Kind.SHUTTING_DOWN), records.now()
    if not watches:
        return
    silent = {
        name
        for name, service in services.items()
        if service.enabled and not (service.up or service.forced_down or name in records.all)
    }
    silent -= {hold.subject for hold in records.holds.of_kind(Kind.MAY_BE_SILENT)}
    silent -= {hold.subject for hold in records.holds.of_kind(Kind.UNDO_POWER_OFF) if hold.other}
    found = {hold.subject: new for hold in watches if (new := silent - set(hold.reason.split()))}
    if found:
        others = some(sorted(set().union(*found.values())), 5)
        raise_alarm(records, f"{others} fell silent as {some(sorted(found), 5)} was powered off")
    for hold in watches:
        own = services.get(hold.subject)
        if hold.subject in found:
            records.release(hold)
            if own and own.up:
                undo(records, hold.subject)
        elif own and not own.up and (hold.until or now) > now + _TO_BE_CALLED_DOWN_SECONDS / 3:
            records.hold(hold.kind, hold.subject, hold.reason, _TO_BE_CALLED_DOWN_SECONDS / 3)


def expect_silence(records: HostRecords, host: str, seconds: float) -> None:
    """For a host that we had powered off, and no longer follow. It outlasts every `watch`."""
    records.hold(Kind.MAY_BE_SILENT, host, "", seconds + _TO_BE_CALLED_DOWN_SECONDS)


def undo(records: HostRecords, host: str, condition: str = "") -> None:
    """A BMC ignores a power-on while its machine is still shutting down, so it is kept for then."""
    records.hold(Kind.UNDO_POWER_OFF, host, "", _UNDO_SECONDS, condition)


def raise_alarm(records: HostRecords, why: str) -> None:
    if not records.holds.get(Kind.WRONG_MACHINE):
        log.error("A power-off may have reached the wrong machine", why=why)
        records.hold(Kind.WRONG_MACHINE, "", f"{why}. {_CURE}", None)
