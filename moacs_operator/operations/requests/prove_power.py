"""Power-cycle an empty host, and verify that its own nova-compute goes down and comes back."""

import hashlib

from msgspec.structs import replace

from adapters.errors import MoacsError
from adapters.power.bmc_file import BmcFile
from moacs_operator.config.file import credential
from moacs_operator.config.options import Config
from moacs_operator.execution.acting.actor import Actor
from moacs_operator.execution.acting.waking import wake_hosts
from moacs_operator.execution.cycle_record import Cycle
from moacs_operator.execution.migration.precheck import as_planned
from moacs_operator.execution.outcome import Outcome
from moacs_operator.execution.states import HostState
from moacs_operator.journal.requests import Request
from moacs_operator.policy.cloud.holds import Hold, Kind
from moacs_operator.policy.reserve.disabled import IDLE
from moacs_operator.policy.rules.rulebook import Rules

_WHY = "`moacs prove-power`"


def addresses(config: Config, hosts: list[str]) -> dict[str, str]:
    """A hash of each host's power address. A verification is void when the address changes."""
    power = config.power
    places = dict.fromkeys(hosts, f"{power.command} {power.ironic_cloud} {power.ironic_node}")
    if power.driver in ("redfish", "ipmi"):
        bmcs = BmcFile(credential(power.bmc_file), power.driver).of
        places = {
            host: bmcs[host].url + bmcs[host].system if host in bmcs else "" for host in hosts
        }
    return {
        h: hashlib.sha256(f"{power.driver} {place}".encode()).hexdigest()[:8]
        for h, place in places.items()
    }


def prove_power(actor: Actor, request: Request, hosts: list[str], cycle: Cycle) -> None:
    for host in hosts:
        if why := actor.control.stop_reason:
            raise MoacsError(f"{host} was not power-cycled: {why}.")
        actor.requests.begin(replace(request, closed=(host,)))
        prove(actor, host, cycle.outcome)
        if cycle.outcome.errors:
            return


def prove_power_if_idle(actor: Actor, request: Request) -> None:
    """Raises MoacsError if the first host would be refused."""
    rules = Rules(actor.view_of(as_planned(actor.read(), ())))
    _require_possible(actor, rules, request.hosts[0])


def abandon_proof(actor: Actor, request: Request, hosts: list[str], cycle: Cycle) -> None:
    """Clean up after a crash. A verification must always leave its host enabled."""
    begun = [host for host in hosts if host in (request.closed or ())]
    wake_hosts(
        actor, dict.fromkeys(begun, f"{_WHY} was interrupted"), cycle.outcome, wait_for=begun
    )


def prove(actor: Actor, host: str, outcome: Outcome) -> None:
    """The host is enabled afterwards, whatever the result."""
    rules = Rules(actor.view_of(actor.read()))
    actor.tracker.learn(rules.cloud)
    _require_possible(actor, rules, host)
    actor.writer.on_request().disable(host, IDLE)
    try:
        why = _why_still_up(actor, rules, host)
    finally:
        wake_hosts(actor, {host: _WHY}, outcome, wait_for=[host])
    if why:
        outcome.fail(f"Power control of {host} could not be verified: {why.rstrip('.')}.")
    elif not outcome.errors:
        actor.journal.hold(Hold(Kind.POWER_PROVEN, host, addresses(actor.config, [host])[host]))
        outcome.notes.append(
            f"Power control of {host} is verified: its nova-compute went down and came back."
        )


def _require_possible(actor: Actor, rules: Rules, host: str) -> None:
    if why := _why_not(actor, rules, host):
        raise MoacsError(f"{host} was not power-cycled: {why}.")


def _why_not(actor: Actor, rules: Rules, name: str) -> str | None:
    cloud = rules.cloud
    host = cloud.hosts.get(name)
    if not actor.writer.has_power:
        return "no [power] driver is configured"
    if hold := cloud.holds.get(Kind.WRONG_MACHINE):
        return hold.reason
    if host and (protected := rules.why_protected(host)):
        return protected.text
    if not host or cloud.residents[name] or cloud.host_servers[name] or host.leaked:
        return "it is not empty. Run `moacs drain`, then `moacs wake`, and then this command again"
    if not host.up:
        return "its nova-compute is down. If the host is powered off, run `moacs wake` first"
    reason = rules.off_limits(host.woken() if host.disabled_by_us else host)
    if (reserve := actor.tracker.reserve_of(name)) and not reason:
        room = actor.ready_room(reserve, read_again=True)
        if reserve.why_short(room, [name], to_disable=False) or reserve.why_last_gap(room, [name]):
            return "the reserve needs it. Run `moacs wake` on another host first"
    return reason.text if reason else actor.writer.on_request().why_halt()


def _why_still_up(actor: Actor, rules: Rules, host: str) -> str | None:
    minutes, found = actor.config.power.timeout_minutes, list[str | None]()
    until, is_sent = actor.clock.monotonic() + (minutes + 1) * 60, False  # let alarms fire first
    alarms = (Kind.WRONG_MACHINE, ""), (Kind.POWER_FAULT, host)

    def step() -> bool:
        nonlocal is_sent
        is_sent = is_sent or actor.records.state(host).may_be_off  # a check may send it first
        service = actor.follow_hosts().get(host)
        if not is_sent:
            is_sent = actor.hosts.power_off_now(host, lambda h: not rules.why_protected(h), _WHY)
        faults = [hold for hold in actor.records.holds.all if (hold.kind, hold.subject) in alarms]
        state = actor.records.state(host)
        if faults and is_sent:
            found.append(faults[0].reason)
        elif state == HostState.OFF and service and not service.up:
            found.append(None)
        elif actor.control.stop_reason or (is_sent and not state.may_be_off):
            found.append("the command was stopped, or the host was needed during the test")
        elif actor.clock.monotonic() > until:
            found.append(f"its nova-compute did not go down within {minutes:g} min")
        return bool(found)

    actor.waiter.until(step)
    return found[0]
