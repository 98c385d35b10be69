"""An operator's request while other work runs: it comes first, unless it would change nothing."""

import math
from contextlib import suppress

import msgspec
from msgspec import Struct

from adapters.cloud import Service
from adapters.errors import CloudError, MoacsError
from adapters.snapshot import DRAINED_REASON
from adapters.text import printable
from moacs_operator.execution.cycle_record import Cycle, recorded
from moacs_operator.execution.migration.precheck import as_planned
from moacs_operator.execution.outcome import Outcome
from moacs_operator.execution.reserve.check import ReserveCheck
from moacs_operator.journal.database import JournalError
from moacs_operator.journal.requests import Request
from moacs_operator.journal.store import Journal
from moacs_operator.operations.drain_plan import plan_drain
from moacs_operator.operations.prove_power import require_possible
from moacs_operator.plan import Plan
from moacs_operator.policy.cloud.holds import Kind
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.rules.rulebook import Rules

COMES_FIRST = "an operator's `moacs drain`, `wake` or `prove-power` comes first"
REFUSED = "Nothing was changed. `--partial` moves the servers that can move."
_BETWEEN_LOOKS_SECONDS = 0.5


class Result(Struct, kw_only=True):
    plan: Plan | None
    outcome: Outcome


class IsWaiting:
    """Whether a request waits. Cheap enough for a search to ask at each step."""

    def __init__(self, journal: Journal) -> None:
        self._journal, self._looked_at = journal, -math.inf
        self.was_seen = False

    def __call__(self) -> bool:
        now = self._journal.clock.monotonic()
        if not self.was_seen and now >= self._looked_at + _BETWEEN_LOOKS_SECONDS:
            self._looked_at = now
            with suppress(JournalError):
                self.was_seen = bool(self._journal.requests.next())
        return self.was_seen


def answer(journal: Journal, request: Request, cycle: Cycle) -> None:
    result = msgspec.json.encode(Result(plan=cycle.plan, outcome=cycle.outcome))
    journal.requests.end(request.id, result.decode())


def drained_reason(request: Request) -> str:
    return printable(f"{DRAINED_REASON} {request.reason or '`moacs wake` enables it'}")[:255]


def why_not_wake(name: str, service: Service | None) -> str | None:
    if not service:
        return f"Nova does not show the service of {name}. Check its cell."
    if not (service.enabled or service.is_drained or service.disabled_by_us):
        why = service.disabled_reason or "no reason given"
        return f"Someone else disabled {name} ({why}). Enable it by hand."
    if service.enabled and not service.up:
        return f"{name} is enabled, but down. Check its power and nova-compute."
    return None


def must_give_way(check: ReserveCheck) -> bool:
    """Answers the requests that would change nothing. No migration may be running."""
    while request := check.writer.context.journal.requests.next():
        if not _answer_if_idle(check, request):
            return True
    return False


def _answer_if_idle(check: ReserveCheck, request: Request) -> bool:
    journal = check.writer.context.journal
    try:
        cycle = _result_if_idle(check, request)
    except (CloudError, JournalError):
        return False
    except MoacsError as error:
        cycle = Cycle(outcome=Outcome(status="failed", errors=[str(error)]))
    if cycle:
        answer(journal, request, recorded(journal, request.action, lambda _: None, cycle))
    return bool(cycle)


def _result_if_idle(check: ReserveCheck, request: Request) -> Cycle | None:
    context = check.writer.context
    holds = context.journal.holds()
    if request.action == "wake":
        services, records = context.reader.services(), context.journal.hosts()
        found = [(name, services.get(name)) for name in request.hosts]
        if any(name in records or holds.get(Kind.REOPENED, name) for name in request.hosts) or any(
            service and (service.is_drained or service.disabled_by_us) for _, service in found
        ):
            return None
        errors = [why for name, service in found if (why := why_not_wake(name, service))]
        return Cycle(outcome=Outcome(status="failed" if errors else "done", errors=errors))
    snapshot = as_planned(context.read(), ())
    if request.action == "prove-power":
        require_possible(check, Rules(CloudView(snapshot, context.config, holds)), request.hosts[0])
        return None
    planned = plan_drain(context, snapshot, holds, request)
    if planned.blockers:
        outcome = Outcome(status="failed", errors=[*planned.blockers, REFUSED], notes=planned.notes)
        return None if request.partial else Cycle(outcome=outcome)
    hosts = (host for host in snapshot.hosts if host.name in request.hosts)
    is_drained = all(
        host.is_drained and (not request.reason or host.disabled_reason == drained_reason(request))
        for host in hosts
    )
    if is_drained and not planned.plan.migrations:
        return Cycle(outcome=Outcome(notes=planned.notes), plan=planned.plan)
    return None
