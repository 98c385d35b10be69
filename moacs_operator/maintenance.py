"""`moacs drain`, `wake` and `prove-power`, as whoever has the lock carries them out."""

from collections.abc import Iterable

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from adapters.errors import InputError, MoacsError, brief, did_you_mean
from adapters.snapshot import DRAINED_REASON, Snapshot
from adapters.text import printable, some
from moacs_operator.cycle import observe, recover_first
from moacs_operator.execution import recovery
from moacs_operator.execution.cycle_record import Cycle, recorded
from moacs_operator.execution.executor import Executor
from moacs_operator.execution.outcome import Outcome
from moacs_operator.execution.proof import prove
from moacs_operator.execution.reserve_check import ReserveCheck
from moacs_operator.execution.waiting import Waiter
from moacs_operator.journal.requests import Request
from moacs_operator.plan import Plan
from moacs_operator.policy.holds import Hold, Holds, Kind
from moacs_operator.policy.host_servers import without_host_servers
from moacs_operator.policy.names import matches
from moacs_operator.policy.planner import decide_drain
from moacs_operator.policy.rules import Rules
from moacs_operator.policy.rules.same_cell import SameCell
from moacs_operator.policy.state import CloudState
from moacs_operator.runtime.context import ReadContext

_ROUNDS = 3  # a server may land on a host just as it is disabled
_TO_EMPTY_SECONDS = 120  # Nova frees a source a little after the fact
_MOST_LINES = 20


class Result(Struct, kw_only=True):
    plan: Plan | None
    outcome: Outcome


def named_hosts(snapshot: Snapshot, names: Iterable[str]) -> tuple[str, ...]:
    """Each name is of a host, or else of an aggregate, or else a pattern for hosts."""
    found: list[str] = []
    for name in map(str.strip, names):
        hosts = (
            [h.name for h in snapshot.hosts if name in (h.name, h.node)]
            or [h.name for h in snapshot.hosts if name in h.aggregates]
            or [h.name for h in snapshot.hosts if matches(h.name, [name])]
        )
        if not hosts:
            known = {each for host in snapshot.hosts for each in (host.name, *host.aggregates)}
            cure = did_you_mean(name, known, "`moacs snapshot -f table` lists the hosts.")
            raise InputError(f"No host or aggregate is called {brief(name, 80)!r}. {cure}")
        found += hosts
    return tuple(dict.fromkeys(found))


def plan_drain(
    context: ReadContext, snapshot: Snapshot, holds: Holds, request: Request, outcome: Outcome
) -> tuple[Plan, CloudState]:
    """Whatever keeps it from finishing fails the outcome."""
    config = context.config
    scope = replace(config.scope, also_move=(*config.scope.also_move, *request.also_move))
    rules = Rules(snapshot, replace(config, scope=scope), holds, request.hosts)
    for name in request.hosts:
        if name not in rules.hosts or not rules.in_scope(rules.hosts[name]):
            why = name in rules.hosts and rules.off_limits(rules.hosts[name])
            raise MoacsError(
                f"Nothing was changed: {why.text if why else f'{name} cannot be read'}."
            )
    plan, after, blockers = decide_drain(rules, lambda: not context.control.keep_going())
    blockers += [
        f"{name} cannot be emptied: Placement has an allocation there for {min(leaked)}. Let its "
        "migration or resize end; if there is none, try `nova-manage placement audit`."
        for name in request.hosts
        if (leaked := rules.hosts[name].leaked)
    ]
    more = [f"And {len(blockers) - _MOST_LINES} more."] * (len(blockers) > _MOST_LINES)
    for line in (*blockers[:_MOST_LINES], *more):
        outcome.fail(line)
    if blockers:
        outcome.notes += SameCell(rules).notes()
    for server in (server for name in request.hosts for server in rules.host_servers[name]):
        outcome.notes.append(f"{server.label} belongs to {server.host}, and stays there.")
    for host in (rules.hosts[name] for name in request.hosts):
        if needed := rules.stays_on(host):
            outcome.notes.append(f"{needed.text}. A drain moves only its servers.")
    return plan, after


def serve(check: ReserveCheck, request: Request, *, as_daemon: bool = False) -> Cycle | None:
    """None if it was withdrawn. One that a crash, or the daemon's stop, cuts short stays begun."""
    context, cycle = check.writer.context, Cycle()
    work = {"drain": _drain, "wake": _wake, "prove-power": _prove}[request.action]
    if not context.journal.requests.begin(request.id):
        return None
    try:
        recorded(context.journal, request.action, lambda _: work(check, request, cycle), cycle)
    except Exception:
        _answer(check, request, cycle)
        raise
    if not (as_daemon and context.control.stop_reason and cycle.outcome.status == "stopped"):
        _answer(check, request, cycle)
    return cycle


def resume(check: ReserveCheck, request: Request) -> Cycle | None:
    """Go on with a drain that was cut short, but not on hosts that someone has enabled since."""
    services = check.writer.context.reader.services()
    reopened = check.writer.context.journal.holds(Kind.REOPENED)
    hosts = tuple(
        h
        for h in request.hosts
        if reopened.on(h)
        or (h in services and not (services[h].enabled or services[h].disabled_by_us))
    )
    if request.action == "drain" and hosts:
        return serve(check, replace(request, hosts=hosts), as_daemon=True)
    (cycle := Cycle()).outcome.fail("It was cut short. Run the command again.")
    _answer(check, request, cycle)
    return None


def _answer(check: ReserveCheck, request: Request, cycle: Cycle) -> None:
    result = msgspec.json.encode(Result(plan=cycle.plan, outcome=cycle.outcome))
    check.writer.context.journal.requests.end(request.id, result.decode())


def _drain(check: ReserveCheck, request: Request, cycle: Cycle) -> None:
    context, outcome, writer = check.writer.context, cycle.outcome, check.writer.on_request()
    snapshot = recover_first(check, cycle)
    if why := writer.why_halt():
        raise MoacsError(f"Nothing was changed: {why}.")
    snapshot = observe(context, cycle, snapshot)
    outcome.notes += outcome.errors  # of migrations that an earlier run left
    outcome.status, outcome.errors = "done", []
    plan, after = plan_drain(context, snapshot, context.journal.holds(), request, outcome)
    if outcome.errors and not request.partial:
        outcome.fail("Nothing was changed. `--partial` moves the servers that can move.")
        return
    cycle.announce(context.journal, plan)
    reason = printable(f"{DRAINED_REASON} {request.reason or '`moacs wake` enables it'}")[:255]
    for name in request.hosts:
        host = after.rules.hosts[name]
        if host.enabled or host.disabled_by_us or (host.is_drained and request.reason):
            writer.disable(name, reason)
            outcome.disabled.append(name)
        elif not host.is_drained:
            outcome.notes.append(f"{name} keeps the reason that someone else gave it.")
    for _ in range(_ROUNDS):
        _carry_out(check, cycle, plan, after)
        services = context.reader.services()
        if enabled := [
            name for name in request.hosts if name in services and services[name].enabled
        ]:
            outcome.fail(f"Someone enabled {some(enabled, 5)} meanwhile. Run the drain again.")
        if outcome.status != "done" or not (left := _not_empty(check, request.hosts)):
            return
        snapshot = observe(context, cycle, None)
        plan, after = plan_drain(context, snapshot, context.journal.holds(), request, outcome)
        if not plan.migrations:
            break
    if not outcome.errors:
        outcome.fail(
            f"Nova or Placement still shows something on {', '.join(left)}. See `moacs doctor`."
        )


def _carry_out(check: ReserveCheck, cycle: Cycle, plan: Plan, after: CloudState) -> None:
    check.watch.learn(after.rules)
    needed = {move.destination for move in plan.migrations}.intersection(plan.wake)
    recovery.wake(check, plan.wake, "a drain needs it", cycle.outcome, wait_for=needed)
    if plan.migrations or check.writer.context.journal.holds(Kind.PORTS_DOWN).all:
        Executor(check, cycle, plan, after).run()


def _not_empty(check: ReserveCheck, hosts: Iterable[str]) -> list[str]:
    context, left = check.writer.context, list(hosts)
    until = context.clock.monotonic() + _TO_EMPTY_SECONDS

    def step() -> bool:
        left[:] = [host for host in left if not context.is_empty(host)]
        if not left or context.control.stop_reason or context.clock.monotonic() > until:
            return True
        servers = without_host_servers(context.reader.snapshot(left), context.config.scope).servers
        return any(not server.task for server in servers)  # so waiting will not do

    Waiter(check.writer, check.check_if_due).until(step)
    return left


def _wake(check: ReserveCheck, request: Request, cycle: Cycle) -> None:
    writer, services, ours = check.writer, check.writer.context.reader.services(), []
    for name in request.hosts:
        service = services.get(name)
        if service and (service.is_drained or service.disabled_by_us):
            ours.append(name)
        elif not service:
            cycle.outcome.fail(f"Nova does not show the service of {name}. Check its cell.")
        elif not service.enabled:
            why = service.disabled_reason or "no reason given"
            cycle.outcome.fail(f"Someone else disabled {name} ({why}). Enable it by hand.")
    # If a crash left one of them enabled for a server's way back, it may now stay so.
    reopened = [Hold(Kind.REOPENED, name) for name in request.hosts]
    writer.context.journal.release(reopened)
    for name in ours:
        writer.hand_back(name)
    recovery.wake(check, ours, "`moacs wake`", cycle.outcome, wait_for=ours)
    services = writer.context.reader.services()
    if down := [name for name in cycle.outcome.woken if name in services and not services[name].up]:
        cycle.outcome.fail(
            f"{some(down, 5)} is enabled, but down. Check its power and nova-compute."
        )
    recovery.adopt_migrations(check, cycle.id, cycle.outcome)  # of a drain that was killed


def _prove(check: ReserveCheck, request: Request, cycle: Cycle) -> None:
    for host in request.hosts:
        prove(check, host, cycle.outcome)
        if cycle.outcome.errors or check.writer.context.control.stop_reason:
            return
