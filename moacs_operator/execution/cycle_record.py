"""A cycle's id, in the logs and the journal, and how its failure becomes an outcome."""

import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import structlog

from adapters.errors import Interrupted, MoacsError
from moacs_operator.execution.outcome import Outcome
from moacs_operator.journal.event_kinds import Event, EventKind
from moacs_operator.journal.store import Journal
from moacs_operator.plan import Plan
from moacs_operator.policy.rules.rulebook import Rules
from moacs_operator.policy.verify import UnsafePlan

log = structlog.get_logger()

COMES_FIRST = "an operator's command, such as `moacs drain`, has priority"
RUN, DRY_RUN = "run", "dry-run"  # the modes of a scheduled cycle, as the journal stores them


@dataclass
class Cycle:
    id: str = field(default_factory=lambda: uuid.uuid4().hex[:8])
    outcome: Outcome = field(default_factory=Outcome)
    rules: Rules | None = None  # with the snapshot that the plan was made from
    measured_at: float = 0  # on the monotonic clock
    plan: Plan | None = None
    plan_id: str = ""  # under which its plan was approved
    gave_way: bool = False  # to an operator's request; or, if it is a request, to other work
    request: str = ""  # the id of the request that it carries out
    # For a request that can pause between two migrations. It is told if a host is overloaded.
    ends_step: Callable[[bool], bool] = lambda _: False
    error: MoacsError | None = None  # what ended it early; a failed migration does not count

    @property
    def is_approved(self) -> bool:
        """If so, only the migrations in the plan are allowed."""
        return bool(self.plan_id)

    def announce(self, journal: Journal, plan: Plan) -> None:
        self.plan = plan
        counts = {
            "migrations": len(plan.migrations),
            "disable": len(plan.to_disable),
            "wake": len(plan.wake),
        }
        kept = {blocker.rule: blocker.keeps for blocker in plan.blockers[:5]}
        log.info("Planned", **counts, bound=plan.released_bound, kept_by=kept, notes=plan.notes[:5])
        text = f"Planned {plan.size}."
        journal.describe_cycle(self.id, text)
        if self.outcome.status == "dry-run":
            self.outcome.notes.append(text)

    def finish(self, journal: Journal) -> None:
        outcome = self.outcome
        journal.end_cycle(self.id, outcome.summary(), outcome.status, is_idle=outcome.is_idle)

    def ending(self, mode: str) -> Event:
        outcome = self.outcome
        return Event(EventKind.CYCLE_ENDED, mode, outcome.summary(), outcome.status, cycle=self.id)


def recorded(
    journal: Journal,
    mode: str,
    work: Callable[[Cycle], object],
    cycle: Cycle | None = None,
    *,
    then: Callable[[Cycle], object] = lambda _: None,
) -> Cycle:
    """`then` is part of the cycle too, and runs even if the work failed or could not begin."""
    cycle = cycle or Cycle(outcome=Outcome(status="dry-run" if mode == DRY_RUN else "done"))
    try:
        with into_outcome(cycle):
            journal.begin_cycle(cycle.id, mode)
            work(cycle)
        with into_outcome(cycle):
            then(cycle)
    except Exception as error:
        cycle.outcome.fail(f"A bug in moacs: {type(error).__name__}.")
        _end(journal, cycle, mode)
        raise
    _end(journal, cycle, mode)
    return cycle


def _end(journal: Journal, cycle: Cycle, mode: str) -> None:
    with into_outcome(cycle):
        cycle.finish(journal)
    journal.events.emit(cycle.ending(mode))


@contextmanager
def into_outcome(cycle: Cycle) -> Iterator[None]:
    with structlog.contextvars.bound_contextvars(cycle=cycle.id):
        try:
            yield
        except Interrupted as error:
            cycle.outcome.stop(str(error))
        except MoacsError as error:
            cycle.error = cycle.error or error
            for line in error.lines if isinstance(error, UnsafePlan) else [str(error)]:
                if line not in cycle.outcome.errors:
                    cycle.outcome.fail(line)
