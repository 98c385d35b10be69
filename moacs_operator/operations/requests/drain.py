"""`moacs drain`: disable hosts for maintenance, and migrate their servers away."""

from collections.abc import Collection, Iterable
from contextlib import suppress

import structlog
from msgspec.structs import replace

from adapters.errors import CloudError, MoacsError
from adapters.snapshot import DRAINED_REASON, Host, Snapshot
from adapters.text import count, printable, some
from moacs_operator.execution.acting.actor import Actor
from moacs_operator.execution.acting.recovery import recover_first
from moacs_operator.execution.context import ReadContext
from moacs_operator.execution.cycle_record import Cycle
from moacs_operator.execution.migration.precheck import as_planned
from moacs_operator.execution.outcome import Outcome, Remaining
from moacs_operator.journal.requests import Request
from moacs_operator.operations.requests.carrying_out import carry_out, rest_consolidation
from moacs_operator.operations.requests.drain_plan import DrainPlan, plan_drain, require_drainable
from moacs_operator.operations.requests.roll_drain import await_quiet, prepare_for_command
from moacs_operator.policy.cloud.holds import Holds, Kind, why_held
from moacs_operator.policy.cloud.host_servers import without_host_servers
from moacs_operator.policy.maintenance.waves import SKIP_BLOCKED, is_rolling
from moacs_operator.policy.rules.rulebook import Rules

log = structlog.get_logger()

_ROUNDS = 3  # a server may land on a host just as it is disabled
_TO_EMPTY_SECONDS = 120  # Nova frees the source shortly after a migration ends
_ENABLED = "Someone enabled {} during the drain. Run the drain again."
_STUCK = (
    "The drain was interrupted and cannot continue. Its hosts stay disabled until you run "
    "`moacs wake`."
)
_REFUSED = "Nothing was changed. Use `--partial` to migrate only the servers that can be migrated."


def drain(actor: Actor, request: Request, hosts: list[str], cycle: Cycle) -> None:
    outcome = cycle.outcome
    actor.journal.describe_cycle(cycle.id, "Reading the cloud.")
    snapshot = recover_first(actor, cycle)
    outcome.turn_errors_into_notes()  # these are about migrations of an earlier run
    if why := actor.writer.on_request(request.id).why_halt():
        effect = "The drain cannot continue" if request.closed else "Nothing was changed"
        raise MoacsError(f"{effect}: {why}.")
    closed = set(request.closed or ()).intersection(hosts)
    taken = [h.name for h in snapshot.hosts if h.name in closed and (h.enabled or h.disabled_by_us)]
    if left := tuple(host for host in hosts if host not in taken):
        _empty(actor, request, cycle, snapshot, left)
        if cycle.gave_way:
            rest_consolidation(actor, request, left)
        elif outcome.status == "done" and request.of_roll:
            prepare_for_command(actor, left, outcome)
        elif outcome.status != "done" and cycle.plan:
            _list_remaining(actor, left, outcome)
        if outcome.status == "stopped" and not (cycle.gave_way or request.of_roll):
            outcome.notes.append("The drain has not finished. To finish it, run it again.")
    if taken:
        outcome.fail(_ENABLED.format(some(taken, 5)))


def preview_drain(context: ReadContext, snapshot: Snapshot, request: Request) -> Cycle:
    """What the drain would do. It changes nothing, and records nothing."""
    holds = context.journal.holds()
    planned = plan_drain(context, snapshot, holds, request)
    outcome = Outcome(status="dry-run", notes=planned.notes)
    outcome.remaining = _remaining(planned)
    if why := why_held(Holds(holds.of_kind(Kind.BREAKER)) if request.urgent else holds):
        outcome.notes.insert(0, f"A real drain would be refused now: {why}.")
    for line in planned.blockers:
        outcome.fail(line)
    return Cycle(outcome=outcome, plan=planned.plan)


def drain_if_idle(actor: Actor, request: Request) -> Cycle | None:
    """The result, if the drain would be refused, or is done already."""
    if request.urgent or request.of_roll:
        return None
    holds, snapshot = actor.journal.holds(), as_planned(actor.read(), ())
    planned = plan_drain(actor, snapshot, holds, request)
    if planned.blockers:
        errors = [*planned.blockers, _REFUSED]
        outcome = Outcome(status="failed", errors=errors, notes=planned.notes)
        return None if request.partial else Cycle(outcome=outcome)
    hosts = (host for host in snapshot.hosts if host.name in request.hosts)
    is_drained = all(host.is_drained and not _needs_disabling(host, request) for host in hosts)
    if is_drained and not planned.plan.migrations:
        return Cycle(outcome=Outcome(notes=planned.notes), plan=planned.plan)
    return None


def disable_at_once(actor: Actor, request: Request, snapshot: Snapshot) -> None:
    """For an urgent drain, while the holder of the lock still waits for its migrations.

    `actor` need not hold the lock. To the holder, this is like a change by hand.
    """
    cloud = actor.view_of(snapshot)
    with suppress(MoacsError):  # the drain meets the same error, and reports it
        require_drainable(Rules(cloud), request.hosts)
        for host in map(cloud.hosts.__getitem__, request.hosts):
            if _needs_disabling(host, request):
                actor.writer.on_request(request.id).disable(host.name, _drained_reason(request))
                log.info(f"Disabled {host.name}.")


def _needs_disabling(host: Host, request: Request) -> bool:
    """An operator's drain replaces the reason of a roll, so that the roll leaves it disabled."""
    if host.enabled or host.disabled_by_us:
        return True
    has_new_reason = bool(request.reason) or is_rolling(host.disabled_reason)
    is_other = host.is_drained and host.disabled_reason != _drained_reason(request)
    return is_other and has_new_reason and not request.of_roll


def _drained_reason(request: Request) -> str:
    return printable(f"{DRAINED_REASON} {request.reason or '`moacs wake` enables it'}")[:255]


def _empty(
    actor: Actor, request: Request, cycle: Cycle, snapshot: Snapshot, hosts: tuple[str, ...]
) -> None:
    """The request's other hosts were taken over after an interruption, and must get no server."""
    outcome = cycle.outcome

    def plan(snapshot: Snapshot) -> DrainPlan:
        found = plan_drain(
            actor,
            snapshot,
            actor.journal.holds(),
            replace(request, hosts=hosts),
            untouched=set(request.hosts).difference(hosts),
            cycle=cycle.id,
        )
        cycle.measured_at = actor.clock.monotonic()
        for line in found.blockers:
            outcome.fail(line)
        outcome.remaining = _remaining(found)
        outcome.notes += [note for note in found.notes if note not in outcome.notes]
        return found

    if request.urgent:  # before planning, so that no new server lands there meanwhile
        cloud = actor.view_of(snapshot)
        require_drainable(Rules(cloud), hosts)
        _disable(actor, request, cycle, [cloud.hosts[name] for name in hosts])
    planned = plan(snapshot)
    goes_on = request.closed and not planned.drain.blocked
    if outcome.errors and not (request.partial or request.urgent or goes_on):
        outcome.fail(_STUCK if request.closed else SKIP_BLOCKED if request.of_roll else _REFUSED)
        return
    cycle.plan = planned.plan
    text = f"Draining {some(hosts, 5)} with {count(len(cycle.plan.migrations), 'migration')}."
    log.info(text)
    actor.journal.describe_cycle(cycle.id, text)
    if request.of_roll:
        await_quiet(actor, hosts, planned.drain, outcome)
    if not request.urgent:
        _disable(actor, request, cycle, [planned.drain.after.cloud.hosts[name] for name in hosts])
    for _ in range(_ROUNDS):
        carry_out(actor, cycle, planned.plan, planned.drain.after)
        left = _not_empty(actor, hosts) if outcome.status == "done" else []
        if not (_require_disabled(actor, hosts, outcome) and left):
            return
        if not (planned := plan(actor.read())).plan.migrations:
            break
    if not outcome.errors:
        outcome.fail(
            "Nova or Placement still shows a server or an allocation on "
            f"{', '.join(left)}. Run `moacs doctor`."
        )


def _disable(actor: Actor, request: Request, cycle: Cycle, hosts: list[Host]) -> None:
    writer, closed = actor.writer.on_request(request.id), request.closed or ()
    for host in hosts:
        if _needs_disabling(host, request):
            writer.disable(host.name, _drained_reason(request))
            cycle.outcome.disabled.append(host.name)
        elif not host.is_drained:
            cycle.outcome.notes.append(
                f"{host.name} was disabled by someone else, and keeps its disabled reason."
            )
        closed = tuple(dict.fromkeys((*closed, host.name)))
        actor.requests.begin(replace(request, closed=closed))
    actor.follow_hosts()  # so that `moacs status` shows them


def _require_disabled(actor: Actor, hosts: Collection[str], outcome: Outcome) -> bool:
    """A host that Nova does not show would seem empty."""
    services = actor.reader.services()
    enabled = [host for host in hosts if host in services and services[host].enabled]
    if enabled:
        outcome.fail(_ENABLED.format(some(enabled, 5)))
    if unseen := [host for host in hosts if host not in services]:
        outcome.fail(
            f"Nova no longer shows {some(unseen, 5)}. Check the cell, and run the drain again."
        )
    return not (enabled or unseen)


def _remaining(planned: DrainPlan) -> list[Remaining]:
    servers = planned.drain.after.cloud.servers
    return [
        Remaining(server=id_, name=servers[id_].name, host=servers[id_].host, reason=why.fact)
        for id_, why in planned.drain.blocked.items()
    ]


def _list_remaining(actor: Actor, hosts: Collection[str], outcome: Outcome) -> None:
    """What is on the hosts now. If the cloud does not answer, the plan's list stays."""
    reasons = {each.server: f"failed to migrate: {each.detail}" for each in outcome.failed_attempts}
    reasons |= {each.server: each.reason for each in outcome.remaining}
    with suppress(CloudError):
        servers = without_host_servers(actor.reader.snapshot(hosts), actor.config.scope).servers
        outcome.remaining = [
            Remaining(
                server=s.id, name=s.name, host=s.host, reason=reasons.get(s.id, "was not migrated")
            )
            for s in servers
        ]


def _not_empty(actor: Actor, hosts: Iterable[str]) -> list[str]:
    left = list(hosts)
    until = actor.clock.monotonic() + _TO_EMPTY_SECONDS

    def step() -> bool:
        left[:] = [host for host in left if not actor.is_empty(host)]
        if not left or actor.control.stop_reason or actor.clock.monotonic() > until:
            return True
        servers = without_host_servers(actor.reader.snapshot(left), actor.config.scope).servers
        return any(not server.task for server in servers)  # such a server will not leave

    actor.waiter.until(step)
    return left
