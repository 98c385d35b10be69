"""Power-cycle one empty host, and see that it is this host's nova-compute that goes and returns."""

import hashlib
from contextlib import suppress

from adapters.errors import MoacsError
from adapters.power.bmc_file import BmcFile
from moacs_operator.config.file import credential
from moacs_operator.config.options import Config
from moacs_operator.execution.hosts.power import HostPower
from moacs_operator.execution.hosts.switches import PowerFault
from moacs_operator.execution.outcome import Outcome
from moacs_operator.execution.reserve.check import ReserveCheck
from moacs_operator.execution.states import HostState
from moacs_operator.execution.waiting import Waiter
from moacs_operator.operations import recovery
from moacs_operator.policy.cloud.holds import Hold, Kind
from moacs_operator.policy.reserve.disabled import IDLE
from moacs_operator.policy.rules.rulebook import Rules

_WHY = "`moacs prove-power`"


def addresses(config: Config, hosts: list[str]) -> dict[str, str]:
    """A mark of how each host is reached, so that a proof ends when that changes."""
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


def prove(check: ReserveCheck, host: str, outcome: Outcome) -> None:
    """It ends enabled, whatever came of it."""
    writer, context = check.writer, check.writer.context
    rules = Rules(context.view_of(context.read()))
    check.watch.learn(rules.cloud)
    require_possible(check, rules, host)
    writer.on_request().disable(host, IDLE)
    try:
        why = _why_still_up(check, rules, host)
    finally:
        recovery.wake(check, [host], _WHY, outcome, wait_for=[host])
    if why:
        outcome.fail(f"{host} is not proven: {why.rstrip('.')}.")
    elif not outcome.errors:
        context.journal.hold(Hold(Kind.POWER_PROVEN, host, addresses(context.config, [host])[host]))
        outcome.notes.append(f"{host} is proven: its nova-compute went away, and came back.")


def require_possible(check: ReserveCheck, rules: Rules, host: str) -> None:
    if why := _why_not(check, rules, host):
        raise MoacsError(f"{host} was not power-cycled: {why}.")


def _why_not(check: ReserveCheck, rules: Rules, name: str) -> str | None:
    cloud = rules.cloud
    host = cloud.hosts.get(name)
    if not check.writer.has_power:
        return "there is no [power] driver"
    if hold := cloud.holds.get(Kind.WRONG_MACHINE):
        return hold.reason
    if host and (protected := rules.why_protected(host)):
        return protected.text
    if not host or cloud.residents[name] or cloud.host_servers[name] or host.leaked:
        return "it is not empty. Run `moacs drain`, and then `moacs wake`"
    if not host.up:
        return "its nova-compute is down. If it is off, run `moacs wake` first"
    reason = rules.off_limits(host.woken() if host.disabled_by_us else host)
    if (reserve := check.watch.reserve_of(name)) and not reason:
        room = check.room_now(reserve, read_again=True)
        if reserve.why_short(room, [name], to_disable=False) or reserve.why_last_gap(room, [name]):
            return "the reserve needs it. Run `moacs wake` on another host first"
    return reason.text if reason else check.writer.on_request().why_halt()


def _why_still_up(check: ReserveCheck, rules: Rules, host: str) -> str | None:
    context, records = check.writer.context, check.hosts.records
    power = HostPower(check.writer.on_request(), records)
    minutes, found = context.config.power.timeout_minutes, list[str | None]()
    until, is_sent = context.clock.monotonic() + (minutes + 1) * 60, False  # alarms first

    def step() -> bool:
        nonlocal is_sent
        with check.mutex:
            is_sent = is_sent or records.state(host).may_be_off  # a check can get there first
            check.follow()
            services = context.reader.services()
            if not is_sent and records.state(host) == HostState.DISABLED:
                power.unanswered.clear()
                with suppress(PowerFault):
                    power.power_off(host, services, lambda h: not rules.why_protected(h), _WHY)
                is_sent = not power.unanswered
            faults = [
                h
                for h in records.holds.all
                if (h.kind, h.subject) in ((Kind.WRONG_MACHINE, ""), (Kind.POWER_FAULT, host))
            ]
            state, service = records.state(host), services.get(host)
        if faults and is_sent:
            found.append(faults[0].reason)
        elif state == HostState.OFF and service and not service.up:
            found.append(None)
        elif context.control.stop_reason or (is_sent and not state.may_be_off):
            found.append("it was stopped, or the host was needed meanwhile")
        elif context.clock.monotonic() > until:
            found.append(f"its nova-compute did not go away within {minutes:g} min")
        return bool(found)

    Waiter(check.writer, check.check_if_due).until(step)
    return found[0]
