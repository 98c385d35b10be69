"""The plan that an operator wants to see: the plan that waits, or else the latest plan."""

from typing import Literal

from msgspec import Struct

from moacs_operator.execution.context import ReadContext
from moacs_operator.journal.plans import HostReasons, LatestPlan, Use
from moacs_operator.journal.store import Journal
from moacs_operator.plan import Plan
from moacs_operator.policy.advice.before_and_after import Picture, before_and_after
from moacs_operator.policy.advice.explain import Explanation

State = Literal["waiting", "approved"] | Use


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
    last = journal.plans.latest()
    return ShownPlan(last.id, last.made, last.use, last.plan, last.picture) if last.plan else None


def remember(context: ReadContext, cycle: str, decision: Explanation, plan: Plan, use: Use) -> None:
    """In the journal, so that a standby can show it too."""
    hosts = {n: HostReasons(v.fate, v.reasons, v.remedy) for n, v in decision.hosts.items()}
    picture, now = before_and_after(decision.cloud, plan), context.clock.now()
    context.plans.set_latest(
        LatestPlan(id=cycle, made=now, use=use, plan=plan, picture=picture, hosts=hosts)
    )
