"""`moacs plan`, `explain` and `snapshot`. These only read.

A plan from a snapshot file needs no journal and no OpenStack client, and both are slow to import.
So is the solver, which `moacs snapshot` does not need. Each function imports what it uses.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

from msgspec.structs import replace

from adapters.errors import InputError
from adapters.snapshot import Snapshot
from moacs_operator.plan import Plan
from moacs_operator.policy.advice.explain import Explanation
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.rules.rulebook import Rules

if TYPE_CHECKING:
    from moacs_operator.execution.context import ReadContext


_MOST_HOSTS_FOR_ADVICE = 2000


def observe(context: "ReadContext") -> CloudView:
    """The cloud with its measured use, and what the journal knows."""
    return with_journal(context, context.observe())[0]


def with_journal(context: "ReadContext", snapshot: Snapshot) -> tuple[CloudView, dict[str, str]]:
    """The cloud, and the recorded states of hosts. A journal of another cloud is not used."""
    from moacs_operator.execution.reserve import learning
    from moacs_operator.journal.database import JournalError
    from moacs_operator.runtime.connection import require_own_journal

    try:
        if snapshot.cloud:
            require_own_journal(context.journal, snapshot.cloud)
        cloud = context.with_failures(learning.look(context, context.view_of(snapshot)))
        return cloud, {host: record.state for host, record in context.journal.hosts().items()}
    except (JournalError, InputError) as error:
        note = f"Quarantines, cooldowns and the learned reserve are unknown. {error}"
        return CloudView(replace(snapshot, notes=(*snapshot.notes, note)), context.config), {}


def with_advice(decision: Explanation, stop: Callable[[], bool], *, in_full: bool) -> Plan:
    """Each answer takes another plan, so a large cloud gets them only `in_full`."""
    from moacs_operator.policy.advice.gains import with_gains
    from moacs_operator.policy.what_if import with_what_if

    decision.plan, cloud = with_gains(decision), decision.cloud
    if not cloud.config.saves_watts:
        return decision.plan
    if in_full or len(cloud.hosts) <= _MOST_HOSTS_FOR_ADVICE:
        return with_what_if(decision, stop)
    note = "`moacs plan --report` also shows where the cloud ends up, and what is worth changing."
    return replace(decision.plan, notes=(*decision.plan.notes, note))


def make_plan(cloud: CloudView, stop: Callable[[], bool]) -> Explanation:
    """To plan for a hypothetical case, change the snapshot or the configuration first."""
    from moacs_operator.policy.planner import decide

    return decide(Rules(cloud), stop)
