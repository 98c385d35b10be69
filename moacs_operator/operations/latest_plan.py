"""The plan that an operator wants to see: the plan that waits, or else the latest plan."""

from typing import Literal

from msgspec import Struct

from moacs_operator.execution.context import ReadContext
from moacs_operator.execution.cycle_record import Cycle
from moacs_operator.journal.event_kinds import EventKind
from moacs_operator.journal.history import Filter, read_events
from moacs_operator.journal.plans import HostReasons, LatestPlan, Use
from moacs_operator.journal.store import Journal
from moacs_operator.plan import Plan
from moacs_operator.policy.advice.before_and_after import Picture, before_and_after
from moacs_operator.policy.advice.explain import Explanation

State = Literal["waiting", "approved", "rejected"] | Use


class ShownPlan(Struct, frozen=True):
    id: str
    made: float
    state: State
    plan: Plan
    picture: Picture | None = None  # None for a plan that waits: it applies to the present cloud


def shown_plan(journal: Journal) -> ShownPlan | None:
    if waiting := journal.approvals.waiting():
        state: State = "approved" if waiting.is_approved else "waiting"
        return ShownPlan(waiting.id, waiting.made, state, waiting.plan)
    if not (last := journal.plans.latest()).plan:
        return None
    rejections = read_events(journal, [EventKind.REJECT], Filter(limit=1))
    is_rejected = any(event.subject == last.id for event in rejections)
    return ShownPlan(
        last.id, last.made, "rejected" if is_rejected else last.use, last.plan, last.picture
    )


def remember(context: ReadContext, cycle: Cycle, decision: Explanation) -> None:
    """In the journal, so that a standby can show it too. A plan keeps its id until it has run."""
    use: Use = "dry-run" if cycle.outcome.status == "dry-run" else "begun"
    id_, made, plan = cycle.plan_id or cycle.id, context.clock.now(), cycle.plan or decision.plan
    if waiting := context.approvals.waiting():
        id_, made, use, plan = waiting.id, waiting.made, "proposed", waiting.plan
    hosts = {n: HostReasons(v.fate, v.reasons, v.remedy) for n, v in decision.hosts.items()}
    picture = before_and_after(decision.cloud, plan)
    context.plans.set_latest(
        LatestPlan(
            id=id_,
            made=made,
            use=use,
            plan=plan,
            picture=picture,
            hosts=hosts,
            judged=context.clock.now(),
        )
    )
