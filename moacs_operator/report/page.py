"""Gathers what the page shows. The template escapes everything."""

import base64
import hashlib
import math
from collections.abc import Iterable
from dataclasses import dataclass
from importlib import resources

import jinja2

from adapters.snapshot import MEMORY_MB, VCPU, Host, Server
from adapters.text import printable, some
from moacs_operator.plan import Plan
from moacs_operator.policy.explain import Explanation, Verdict
from moacs_operator.report.summary import headline, particulars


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
    plan, rules = decision.plan, decision.rules
    files = resources.files("moacs_operator.report")
    script = files.joinpath("search.js").read_text(encoding="utf-8")
    neighborhoods = {
        name: sorted(
            (
                Column(
                    decision.hosts[host.name],
                    _fill(host, rules.residents[host.name]),
                    _fill(host, decision.after.residents[host.name].values()),
                )
                for host in hosts
            ),
            key=lambda column: (-column.after.percent, -column.before.percent),
        )
        for name, hosts in rules.neighborhoods.pools.items()
    }
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    template = environment.from_string(files.joinpath("page.html").read_text(encoding="utf-8"))
    return template.render(
        plan=plan,
        headline=headline(plan),
        particulars=particulars(plan),
        taken_at=rules.snapshot.taken_at,
        idle_watts=rules.config.power.idle_watts,
        neighborhoods=neighborhoods,
        disabled=set(plan.to_disable),
        some=some,
        curve=_curve(plan),
        x_ticks=_ticks(len(plan.migrations)),
        y_ticks=_ticks(max(plan.released_bound or 0, len(plan.released))),
        style=files.joinpath("page.css").read_text(encoding="utf-8"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _fill(host: Host, servers: Iterable[Server]) -> Fill:
    """By whichever of vCPUs and memory is fuller."""
    held, capacity = [server.allocation() for server in servers], host.capacity()
    share = max(sum(a[r] for a in held) / max(capacity[r], 1) for r in (VCPU, MEMORY_MB))
    return Fill(len(held), math.ceil(100 * share))


def _curve(plan: Plan) -> list[tuple[int, int]]:
    """The corners of the staircase of (migrations done, hosts released)."""
    finished_at = {
        host: i for i, move in enumerate(plan.migrations, 1) for host in move.serves or ()
    }
    corners = [(0, 0)]
    for hosts, moves in enumerate(sorted(finished_at.values()), 1):
        corners += [(moves, hosts - 1), (moves, hosts)]
    return corners


def _ticks(top: int) -> list[int]:
    """Round numbers from zero to just past the top."""
    step = next(s * 10**p for p in range(12) for s in (1, 2, 5) if top <= 6 * s * 10**p)
    return list(range(0, max(top, 1) + step, step))
