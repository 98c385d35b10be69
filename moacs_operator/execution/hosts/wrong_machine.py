"""Detects a power-off that hit the wrong machine. All power-offs stop until the alarm is cleared.

There are two signs: another host goes down at that time, or the host reports while its BMC is off.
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
    "If you know of no other cause, check the BMC address of the host that moacs powered off. "
    "Then run `moacs status --clear wrong-machine`"
)


def watch(records: HostRecords, host: str, services: dict[str, Service], seconds: float) -> None:
    """Call before the power-off, which may take up to `seconds`."""
    silent = " ".join(
        name for name, service in services.items() if not service.up and name not in records.all
    )
    records.hold(Kind.SHUTTING_DOWN, host, silent, seconds + _TO_BE_CALLED_DOWN_SECONDS)


def look(records: HostRecords, services: dict[str, Service]) -> None:
    """Raise the alarm if a power-off may just have shut down another host."""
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
        targets = some(sorted(found), 5)
        why = f"nova-compute on {others} went down while moacs was powering off {targets}"
        raise_alarm(records, why)
    for hold in watches:
        own = services.get(hold.subject)
        if hold.subject in found:
            records.release(hold)
            if own and own.up:
                undo(records, hold.subject)
        elif own and not own.up and (hold.until or now) > now + _TO_BE_CALLED_DOWN_SECONDS / 3:
            records.hold(hold.kind, hold.subject, hold.reason, _TO_BE_CALLED_DOWN_SECONDS / 3)


def expect_silence(records: HostRecords, host: str, seconds: float) -> None:
    """For a powered-off host that moacs no longer follows. The hold outlasts every `watch`."""
    records.hold(Kind.MAY_BE_SILENT, host, "", seconds + _TO_BE_CALLED_DOWN_SECONDS)


def undo(records: HostRecords, host: str, condition: str = "") -> None:
    """Schedule a power-on for later, because a BMC ignores it during a shutdown."""
    records.hold(Kind.UNDO_POWER_OFF, host, "", _UNDO_SECONDS, condition)


def raise_alarm(records: HostRecords, why: str) -> None:
    if not records.holds.get(Kind.WRONG_MACHINE):
        log.error("A power-off may have reached the wrong machine", why=why)
        records.hold(Kind.WRONG_MACHINE, "", f"{why}. {_CURE}", None)
