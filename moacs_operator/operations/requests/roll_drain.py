"""What a drain does in addition when it is a step of a roll. This part needs the lock."""

from collections.abc import Collection

from adapters.errors import MoacsError
from moacs_operator.execution.acting.actor import Actor
from moacs_operator.execution.acting.waking import wake_hosts
from moacs_operator.execution.hosts.switches import PowerFault
from moacs_operator.execution.outcome import Outcome
from moacs_operator.policy.cloud.holds import Kind
from moacs_operator.policy.maintenance.drain import Drain
from moacs_operator.policy.maintenance.waves import is_rolling
from moacs_operator.policy.rules.rulebook import Rules


def await_quiet(actor: Actor, hosts: Collection[str], drain: Drain, outcome: Outcome) -> None:
    """Before the hosts are disabled: the reserve gets its hosts, and each shutdown ends."""
    _require_one_service_host(drain.after.rules, hosts)
    actor.tracker.learn(drain.after.cloud)
    wake_hosts(actor, drain.plan.needed_wakes, outcome, wait_for=drain.plan.wake)
    until = actor.clock.monotonic() + actor.config.power.timeout_minutes * 60

    def step() -> bool:
        actor.follow_hosts()
        is_over = actor.control.stop_reason or actor.clock.monotonic() > until
        return bool(is_over) or all(map(actor.hosts.can_wake_now, hosts))

    actor.waiter.until(step)
    if busy := [host for host in hosts if not actor.hosts.can_wake_now(host)]:
        raise MoacsError(f"{busy[0]} is still shutting down. Run the roll again later.")
    if outcome.errors:
        raise MoacsError("The hosts were not disabled, because the cloud would lack capacity.")


def _require_one_service_host(rules: Rules, wave: Collection[str]) -> None:
    """The planner of a wave knows only its own roll."""
    needed = [host for host in rules.cloud.hosts.values() if rules.stays_on(host)]
    out = [host.name for host in needed if is_rolling(host.disabled_reason) or not host.up]
    new = [host.name for host in needed if host.name in wave and host.name not in out]
    if new and out:
        raise MoacsError(
            f"{new[0]} was not disabled, because {out[0]} is down or is being patched, and both "
            "hosts run other services. Bring that host back first."
        )


def prepare_for_command(actor: Actor, hosts: Collection[str], outcome: Outcome) -> None:
    """Power on the hosts that the roll has disabled. They stay disabled."""
    services, holds = actor.follow_hosts(), actor.journal.holds(Kind.MAINTENANCE)
    ours = [h for h in hosts if is_rolling(services[h].disabled_reason)]
    # Nova shows a host as up for a minute after moacs has powered it off.
    off = [h for h in ours if not services[h].up or holds.get(Kind.MAINTENANCE, h)]
    off = [host for host in off if actor.writer.has_power and not services[host].forced_down]
    until = actor.clock.monotonic() + actor.config.power.timeout_minutes * 60

    def step() -> bool:
        for host in list(off):
            try:
                if actor.hosts.power_on_drained(host, "`moacs roll`"):
                    off.remove(host)
            except PowerFault as fault:
                off.remove(host)
                if not services[host].up:  # a dead BMC need not stop work on a running host
                    outcome.fail(f"{host} could not be powered on: {str(fault).rstrip('.')}.")
        return not off or bool(actor.control.stop_reason) or actor.clock.monotonic() > until

    for host in ours:
        actor.hosts.expect_reboot(host)
    actor.waiter.until(step)
    for host in off:
        outcome.fail(f"{host} was not powered on. Check its BMC with `moacs doctor`.")
