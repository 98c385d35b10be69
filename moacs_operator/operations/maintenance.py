"""`moacs drain`, `wake` and `prove-power`, as whoever has the lock carries them out."""

from collections.abc import Collection, Iterable
from functools import partial

import structlog
from msgspec.structs import replace

from adapters.errors import InputError, MoacsError, brief, did_you_mean
from adapters.snapshot import Host, Snapshot
from adapters.text import count, some
from moacs_operator.execution.cycle_record import Cycle, recorded
from moacs_operator.execution.outcome import Outcome
from moacs_operator.execution.plans.executor import Executor
from moacs_operator.execution.reserve.check import ReserveCheck
from moacs_operator.execution.waiting import Waiter
from moacs_operator.journal.requests import Request
from moacs_operator.operations import recovery
from moacs_operator.operations.cycle import recover_first
from moacs_operator.operations.drain_plan import DrainPlan, plan_drain
from moacs_operator.operations.giving_way import REFUSED, answer, drained_reason, why_not_wake
from moacs_operator.operations.prove_power import prove
from moacs_operator.policy.cloud.holds import Hold, Kind
from moacs_operator.policy.cloud.host_servers import without_host_servers
from moacs_operator.policy.cloud.names import matches
from moacs_operator.runtime.lock import LockError

log = structlog.get_logger()

_ROUNDS = 3  # a server may land on a host just as it is disabled
_TO_EMPTY_SECONDS = 120  # Nova frees a source a little after the fact
_ENABLED = "Someone enabled {} meanwhile. Run the drain again."
_OVERTAKEN = "This request did not go on with {}, because a later request was served first."
_STUCK = "The drain was cut short, and cannot go on. Its hosts stay disabled until `moacs wake`."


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


def serve(check: ReserveCheck, request: Request, *, as_daemon: bool = False) -> Cycle | None:
    """None if it was withdrawn. One that a crash, or the daemon's stop, cuts short stays begun.

    Whoever serves it next goes on from there, but does not undo a later request.
    """
    context, cycle = check.writer.context, Cycle()
    journal, work = context.journal, {"drain": _drain, "wake": _wake, "prove-power": _prove}
    if begun := journal.requests.begun(request.id):
        request = replace(begun, closed=begun.hosts) if begun.closed is None else begun
        if request.action == "prove-power" or journal.requests.is_old(request.id):
            work[request.action] = _give_up
    elif not journal.requests.begin(request := replace(request, closed=())):
        return None
    later = journal.requests.named_later(request.id)
    if later.issuperset(request.hosts):
        cycle.outcome.fail(_OVERTAKEN.format(some(request.hosts, 5)))
        answer(journal, request, cycle)
        return cycle

    def carry_out(cycle: Cycle) -> None:
        work[request.action](check, request, [h for h in request.hosts if h not in later], cycle)
        if overtaken := [host for host in request.hosts if host in later]:
            cycle.outcome.fail(_OVERTAKEN.format(some(overtaken, 5)))

    try:
        recorded(journal, request.action, carry_out, cycle)
    except Exception:
        answer(journal, request, cycle)
        raise
    is_cut_short = context.control.stop_reason or isinstance(cycle.error, LockError)
    if not (as_daemon and is_cut_short and cycle.outcome.status != "done"):
        answer(journal, request, cycle)
    return cycle


def resume(check: ReserveCheck, request: Request) -> Cycle | None:
    """As the daemon serves a request, whether it is new or was cut short."""
    return serve(check, request, as_daemon=True)


def _drain(check: ReserveCheck, request: Request, hosts: list[str], cycle: Cycle) -> None:
    context, outcome = check.writer.context, cycle.outcome
    context.journal.describe_cycle(cycle.id, "Reading the cloud.")
    snapshot = recover_first(check, cycle)
    outcome.notes += outcome.errors  # of migrations that an earlier run left
    outcome.status, outcome.errors = "done", []
    if why := check.writer.on_request().why_halt():
        effect = "The drain cannot go on" if request.closed else "Nothing was changed"
        raise MoacsError(f"{effect}: {why}.")
    closed = set(request.closed or ()).intersection(hosts)
    taken = [h.name for h in snapshot.hosts if h.name in closed and (h.enabled or h.disabled_by_us)]
    if left := tuple(host for host in hosts if host not in taken):
        _empty(check, request, cycle, snapshot, left)
    if taken:
        outcome.fail(_ENABLED.format(some(taken, 5)))


def _empty(
    check: ReserveCheck, request: Request, cycle: Cycle, snapshot: Snapshot, hosts: tuple[str, ...]
) -> None:
    """Someone has taken the request's other hosts since it was cut short. They get no server."""
    context, outcome = check.writer.context, cycle.outcome

    def plan(snapshot: Snapshot) -> DrainPlan:
        found = plan_drain(
            context,
            snapshot,
            context.journal.holds(),
            replace(request, hosts=hosts),
            untouched=set(request.hosts).difference(hosts),
            tell=partial(context.journal.describe_cycle, cycle.id),
        )
        cycle.measured_at = context.clock.monotonic()
        for line in found.blockers:
            outcome.fail(line)
        outcome.notes += [note for note in found.notes if note not in outcome.notes]
        return found

    planned = plan(snapshot)
    if outcome.errors and not (request.partial or (request.closed and planned.moves_all)):
        outcome.fail(_STUCK if request.closed else REFUSED)
        return
    cycle.plan = planned.plan
    text = f"Draining {some(hosts, 5)} with {count(len(cycle.plan.migrations), 'migration')}."
    log.info(text)
    context.journal.describe_cycle(cycle.id, text)
    _disable(check, request, cycle, [planned.after.cloud.hosts[name] for name in hosts])
    for _ in range(_ROUNDS):
        _carry_out(check, cycle, planned)
        left = _not_empty(check, hosts) if outcome.status == "done" else []
        if not (_require_disabled(check, hosts, outcome) and left):
            return
        if not (planned := plan(context.read())).plan.migrations:
            break
    if not outcome.errors:
        outcome.fail(
            f"Nova or Placement still shows something on {', '.join(left)}. See `moacs doctor`."
        )


def _disable(check: ReserveCheck, request: Request, cycle: Cycle, hosts: list[Host]) -> None:
    writer, closed = check.writer.on_request(), request.closed or ()
    for host in hosts:
        if host.enabled or host.disabled_by_us or (host.is_drained and request.reason):
            writer.disable(host.name, drained_reason(request))
            cycle.outcome.disabled.append(host.name)
        elif not host.is_drained:
            cycle.outcome.notes.append(f"{host.name} keeps the reason that someone else gave it.")
        closed = tuple(dict.fromkeys((*closed, host.name)))
        writer.context.journal.requests.begin(replace(request, closed=closed))
    check.follow()  # so that `moacs status` shows them


def _require_disabled(check: ReserveCheck, hosts: Collection[str], outcome: Outcome) -> bool:
    """A host that Nova does not show would seem empty."""
    services = check.writer.context.reader.services()
    enabled = [host for host in hosts if host in services and services[host].enabled]
    if enabled:
        outcome.fail(_ENABLED.format(some(enabled, 5)))
    if unseen := [host for host in hosts if host not in services]:
        outcome.fail(f"Nova no longer shows {some(unseen, 5)}. Check its cell, and drain it again.")
    return not (enabled or unseen)


def _carry_out(check: ReserveCheck, cycle: Cycle, planned: DrainPlan) -> None:
    plan = planned.plan
    check.watch.learn(planned.after.cloud)
    needed = {move.destination for move in plan.migrations}.intersection(plan.wake)
    if needed:
        text = f"Waiting for {some(sorted(needed), 5)} to wake, to have room."
        check.writer.context.journal.describe_cycle(cycle.id, text)
    recovery.wake(check, plan.wake, "a drain needs it", cycle.outcome, wait_for=needed)
    if plan.migrations or check.writer.context.journal.holds(Kind.PORTS_DOWN).all:
        Executor(check, cycle, plan, planned.after).run()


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


def _wake(check: ReserveCheck, request: Request, hosts: list[str], cycle: Cycle) -> None:
    writer, services = check.writer, check.writer.context.reader.services()
    check.follow(services)
    unfinished = check.hosts.records.all  # a wake that was cut short may have enabled them
    ours = [
        name
        for name in hosts
        if (service := services.get(name))
        and (service.is_drained or service.disabled_by_us or name in unfinished)
    ]
    if ours:
        writer.context.journal.describe_cycle(cycle.id, f"Waiting for {some(ours, 5)} to wake.")
    # If a crash left one of them enabled for a server's way back, it may now stay so.
    reopened = [Hold(Kind.REOPENED, name) for name in hosts]
    writer.context.journal.release(reopened)
    for name in ours:
        writer.hand_back(name)
    recovery.wake(check, ours, "`moacs wake`", cycle.outcome, wait_for=ours)
    services = writer.context.reader.services()
    for name in hosts:
        has_failed = name in ours and name not in cycle.outcome.woken  # which is told already
        if not has_failed and (why := why_not_wake(name, services.get(name))):
            cycle.outcome.fail(why)
    recovery.adopt_migrations(check, cycle.id, cycle.outcome)  # of a drain that was killed


def _prove(check: ReserveCheck, request: Request, hosts: list[str], cycle: Cycle) -> None:
    context = check.writer.context
    for host in hosts:
        if why := context.control.stop_reason:
            raise MoacsError(f"{host} was not power-cycled: {why}.")
        context.journal.requests.begin(replace(request, closed=(host,)))
        prove(check, host, cycle.outcome)
        if cycle.outcome.errors:
            return


def _give_up(check: ReserveCheck, request: Request, hosts: list[str], cycle: Cycle) -> None:
    if request.action == "prove-power":  # it leaves its host enabled
        begun = [host for host in hosts if host in (request.closed or ())]
        why = "`moacs prove-power` was cut short"
        recovery.wake(check, begun, why, cycle.outcome, wait_for=begun)
    what = f"`moacs {request.action}` of {some(hosts, 5)}"
    raise MoacsError(f"The {what} was cut short. Run the command again.")
