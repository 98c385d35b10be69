"""The hosts that moacs disabled: their disabled reasons in Nova, and which can be enabled."""

from collections.abc import Iterable

from adapters.snapshot import OUR_REASON, Host
from moacs_operator.policy.cloud.holds import ALARMS, Kind
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.reserve.preference import draw_and_cycles, waste
from moacs_operator.policy.rules.reason import Code, Reason
from moacs_operator.policy.rules.rulebook import Rules

# Every release has stored these reasons in Nova, so they must keep their meaning.
# A host with another reason that begins like these can be enabled, but is never powered off.
IDLE = f"{OUR_REASON} idle; `moacs restore` enables it"
BEING_DRAINED = f"{OUR_REASON} draining; `moacs restore` enables it"
NO_HYPERVISOR = f"{OUR_REASON} its hypervisor does not report; check libvirtd"
AT_THE_CAP = Reason(Code.BUDGET, "the limit [budget] max_disabled_hosts is reached")


def is_idle(disabled_reason: str | None) -> bool:
    """Only the first words count. The rest of a reason is advice for people."""
    return (disabled_reason or "").startswith(f"{OUR_REASON} idle;")


def is_being_drained(disabled_reason: str | None) -> bool:
    return (disabled_reason or "").startswith(f"{OUR_REASON} draining;")


def wakeable(rules: Rules, hosts: Iterable[Host]) -> list[Host]:
    """The hosts that moacs can enable, in order of preference.

    Hosts that are still powered on come first, then the most efficient, and then the largest. Hosts
    with a power fault come last, with the most recent fault at the end.
    """
    cloud = rules.cloud

    preference = draw_and_cycles(cloud)

    def can_wake(host: Host) -> bool:
        return (
            host.disabled_by_us
            and not is_being_drained(host.disabled_reason)
            and (host.up or cloud.config.power.driver != "none")
            and not rules.closed(host.woken())  # for example, a forced-down host may be fenced
        )

    def order(host: Host) -> tuple[object, ...]:
        calls = ("",) if host.up else ("", "status", "on")  # a running host needs no driver
        faults = filter(None, (cloud.holds.get(Kind.POWER_FAULT, host.name, c) for c in calls))
        failed = max((fault.until or 0 for fault in faults), default=0)
        return failed, not host.up, waste(cloud, host), -host.memory_mb, preference(host)

    return sorted(filter(can_wake, hosts), key=order)


def is_sound(cloud: CloudView, host: Host) -> bool:
    """Whether to try to enable a host that the reserve does not need."""
    return not any(hold.kind in (*ALARMS, Kind.HOST_COOLDOWN) for hold in cloud.holds.on(host.name))


def may_still_disable(cloud: CloudView, woken: int) -> int | None:
    """How many more hosts `[budget] max_disabled_hosts` allows. None means no limit."""
    most = cloud.config.budget.max_disabled_hosts
    return (
        max(0, most + woken - sum(h.disabled_by_us for h in cloud.snapshot.hosts)) if most else None
    )
