"""Power on and enable hosts for an operation, and wait until they can take servers."""

from collections.abc import Callable, Collection, Mapping

from moacs_operator.config.options import Config
from moacs_operator.execution.acting.actor import Actor
from moacs_operator.execution.outcome import Outcome
from moacs_operator.execution.waiting import Waiter
from moacs_operator.policy.cloud.holds import Kind


def wake_hosts(
    actor: Actor,
    reasons: Mapping[str, str],
    outcome: Outcome,
    *,
    wait_for: Collection[str],
    stop: Callable[[], bool] = bool,
    is_routine: bool = False,
) -> None:
    """`reasons` has each host. Later reserve checks finish the hosts that are not in `wait_for`."""
    if not reasons:
        return
    wake_and_wait(actor, reasons, wait_for=wait_for, stop=stop, is_routine=is_routine)
    services, records = actor.reader.services(), actor.records
    for host in reasons:
        if host in services and services[host].enabled and host not in records:
            outcome.woken.append(host)
        elif host in wait_for and not stop():
            faults = "; ".join(fault.reason for fault in records.faults if fault.subject == host)
            if host in services and not (services[host].enabled or services[host].disabled_by_us):
                faults = "someone else has disabled it"
            why_not = faults or str(actor.hosts.error or "check its power and its nova-compute")
            outcome.fail(f"{host} could not be enabled: {why_not.rstrip('.')}.")


def wake_replacements(
    actor: Actor, hosts: Collection[str], outcome: Outcome, stop: Callable[[], bool]
) -> bool:
    """Enable hosts that replace more wasteful hosts. True if all of them can take servers now."""
    why, records = "it replaces hosts that consume more power", actor.records
    for host in hosts:
        records.hold(Kind.REPLACEMENT, host, why, _longest_wake(actor.config))
    wake_hosts(
        actor, dict.fromkeys(hosts, why), outcome, wait_for=hosts, stop=stop, is_routine=True
    )
    missing = set(hosts) - set(outcome.woken)
    # The record of an enabled host only expires, because a cycle may still have an older snapshot.
    for host in () if stop() or actor.control.stop_reason else sorted(missing):
        if hold := records.holds.get(Kind.REPLACEMENT, host):
            records.release(hold)
        seconds = actor.config.migration.avoid_hours * 3600  # so the next plan chooses other hosts
        records.hold(Kind.HOST_COOLDOWN, host, "moacs could not enable it", seconds)
    return not missing


def _longest_wake(config: Config) -> float:
    """Enough to shut down and boot. A cell or BMC that is down can keep a host in its state."""
    return 2 * config.power.timeout_minutes * 60 + config.reserve.confirm_seconds + 60


def wake_and_wait(
    actor: Actor,
    reasons: Mapping[str, str],
    *,
    wait_for: Collection[str],
    stop: Callable[[], bool] = bool,
    is_routine: bool = False,
) -> None:
    """Returns when each host in `wait_for` is enabled or has failed, or when `stop` is true."""
    clock, wanted, waiting = actor.clock, reasons, set(wait_for)
    longest = _longest_wake(actor.config)
    until = clock.monotonic() + longest

    def step() -> bool:
        nonlocal until, wanted
        wanted = actor.hosts.wake_those_ready(wanted, is_routine=is_routine)
        # Stop waiting for a host that has finished or failed. A reserve check may retry it.
        if ended := waiting - wanted.keys() - actor.hosts.on_their_way():
            waiting.difference_update(ended)
            until = clock.monotonic() + longest
        is_over = not waiting or clock.monotonic() > until
        return is_over or bool(actor.control.stop_reason) or stop()

    # A check would first read the whole cloud, which `moacs restore` must not depend on.
    has_reserve = bool(actor.tracker.hosts_in_scope())
    (actor.waiter if has_reserve else Waiter(actor, actor.writer, lambda: None)).until(step)
