"""The report of a plan."""

from moacs_operator.plan import Plan
from moacs_operator.policy.advice.before_and_after import before_and_after
from moacs_operator.policy.advice.explain import Explanation
from moacs_operator.report.prose import Prose
from moacs_operator.report.summary import change_figures, headline, particulars
from moacs_operator.report.templates import render_report, ticks


def render(decision: Explanation) -> str:
    plan, cloud = decision.plan, decision.cloud
    return render_report(
        "page.html",
        "search.js",
        plan=plan,
        headline=headline(plan, cloud.config),
        particulars=particulars(plan),
        taken_at=cloud.snapshot.taken_at,
        picture=before_and_after(cloud, plan),
        change_figures=change_figures,
        prose=Prose(cloud.full_snapshot).as_html,
        curve=_curve(plan),
        x_ticks=ticks(len(plan.migrations)),
        y_ticks=ticks(max(plan.released_bound or 0, len(plan.released))),
    )


def _curve(plan: Plan) -> list[tuple[int, int]]:
    """The corners of the staircase of (migrations done, hosts emptied)."""
    finished_at = {
        host: i for i, move in enumerate(plan.migrations, 1) for host in move.serves or ()
    }
    corners = [(0, 0)]
    for hosts, moves in enumerate(sorted(finished_at.values()), 1):
        corners += [(moves, hosts - 1), (moves, hosts)]
    return corners
