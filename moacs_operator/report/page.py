"""Gathers what the page shows. The template escapes everything."""

import base64
import hashlib
import math
from collections.abc import Iterable
from dataclasses import dataclass

from adapters.snapshot import MEMORY_MB, VCPU, Host, Server
from adapters.text import some
from moacs_operator.plan import Plan
from moacs_operator.policy.advice.explain import Explanation, Verdict
from moacs_operator.policy.cloud.resources import memory_size
from moacs_operator.report.prose import Prose
from moacs_operator.report.summary import change_figures, headline, particulars, power
from moacs_operator.report.templates import template, text_of, ticks


@dataclass(frozen=True)
class Fill:
    servers: int
    percent: int


@dataclass(frozen=True)
class Column:
    verdict: Verdict
    before: Fill
    after: Fill


def render(decision: Explanation) -> str:
    plan, cloud = decision.plan, decision.cloud
    script = text_of("search.js")
    neighborhoods = {
        name: sorted(
            (
                Column(
                    decision.hosts[host.name],
                    _fill(host, cloud.residents[host.name]),
                    _fill(host, decision.after.residents[host.name].values()),
                )
                for host in hosts
            ),
            key=lambda column: (-column.after.percent, -column.before.percent),
        )
        for name, hosts in cloud.neighborhoods.pools.items()
    }
    return template("page.html").render(
        plan=plan,
        headline=headline(plan, cloud.config),
        particulars=particulars(plan),
        taken_at=cloud.snapshot.taken_at,
        neighborhoods=neighborhoods,
        disabled=set(plan.to_disable),
        change_figures=change_figures,
        some=some,
        memory_size=memory_size,
        power=power,
        prose=Prose(cloud.full_snapshot).as_html,
        curve=_curve(plan),
        x_ticks=ticks(len(plan.migrations)),
        y_ticks=ticks(max(plan.released_bound or 0, len(plan.released))),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _fill(host: Host, servers: Iterable[Server]) -> Fill:
    """By whichever of vCPUs and memory is fuller."""
    held, capacity = [server.allocation() for server in servers], host.capacity()
    share = max(sum(a[r] for a in held) / max(capacity[r], 1) for r in (VCPU, MEMORY_MB))
    return Fill(len(held), math.ceil(100 * share))


def _curve(plan: Plan) -> list[tuple[int, int]]:
    """The corners of the staircase of (migrations done, hosts emptied)."""
    finished_at = {
        host: i for i, move in enumerate(plan.migrations, 1) for host in move.serves or ()
    }
    corners = [(0, 0)]
    for hosts, moves in enumerate(sorted(finished_at.values()), 1):
        corners += [(moves, hosts - 1), (moves, hosts)]
    return corners
