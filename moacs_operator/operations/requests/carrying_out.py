"""What a drain and `moacs make-room` share: their plan runs, and consolidation leaves it alone."""

from collections.abc import Iterable

from msgspec.structs import replace

from adapters.text import some
from moacs_operator.execution.acting.actor import Actor
from moacs_operator.execution.acting.waking import wake_hosts
from moacs_operator.execution.context import ReadContext
from moacs_operator.execution.cycle_record import Cycle
from moacs_operator.execution.plans.executor import Executor
from moacs_operator.journal.requests import Request
from moacs_operator.plan import Plan
from moacs_operator.policy.cloud.holds import Hold, Kind
from moacs_operator.policy.rules.state import CloudState

_REST_SECONDS = 3600  # after the last sign of life, so that a killed roll does not cost for ever


def carry_out(actor: Actor, cycle: Cycle, plan: Plan, after: CloudState) -> None:
    options, outcome = after.rules.options, cycle.outcome
    actor.tracker.learn(after.cloud)
    needed = {move.destination for move in plan.migrations}.intersection(plan.wake)
    needed.update(plan.wake if options.makes_room else ())
    reasons = {host: why for host, why in plan.needed_wakes.items() if host not in outcome.woken}
    if options.is_urgent and needed and not any(move.waits_for for move in plan.migrations):
        # The hosts are failing, so the servers that need no further host go first.
        wake_hosts(actor, reasons, outcome, wait_for=())
        reasons = {host: why for host, why in reasons.items() if host not in outcome.woken}
        ready = tuple(move for move in plan.migrations if move.destination not in needed)
        _execute(actor, cycle, replace(plan, migrations=ready), after)
        plan = replace(plan, migrations=tuple(m for m in plan.migrations if m not in ready))
    if waiting := sorted(needed.intersection(reasons)):
        text = f"Waiting for {some(waiting, 5)} to be enabled, for more free capacity."
        actor.journal.describe_cycle(cycle.id, text)
    wake_hosts(actor, reasons, outcome, wait_for=waiting)
    if waiting:
        actor.journal.describe_cycle(cycle.id, "The wait for more hosts has ended.")
    _execute(actor, cycle, plan, after)


def _execute(actor: Actor, cycle: Cycle, plan: Plan, after: CloudState) -> None:
    if plan.migrations or actor.journal.holds(Kind.PORTS_DOWN).all:
        # The executor would roll back the migrations of a host that it fails to release.
        Executor(actor, cycle, replace(plan, released=()), after).run()


def rest_consolidation(context: ReadContext, request: Request, hosts: Iterable[str]) -> None:
    """In the reserves of these hosts, between the steps of the request."""
    why, until = f"`moacs {request.action}` is under way", context.clock.now() + _REST_SECONDS
    context.journal.hold(*(Hold(Kind.UNDER_MAINTENANCE, h, why, until, request.id) for h in hosts))
