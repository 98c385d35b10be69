"""The first page: whether all is well, what moacs does now and next, and what it has saved."""

from dataclasses import dataclass

from flask import Response

from adapters.text import count
from moacs_operator.execution.states import HostState
from moacs_operator.journal.history import Filter, iso, read_history
from moacs_operator.operations import control
from moacs_operator.operations.savings import savings
from moacs_operator.operations.status import Status, read_status
from moacs_operator.operations.times import DAY
from moacs_operator.policy.advice.alarms import ADVICE, Advice
from moacs_operator.policy.cloud.holds import ALARMS, Hold
from moacs_operator.report.chart import chart_of
from moacs_operator.web.pages import host_map
from moacs_operator.web.pages.frame import page
from moacs_operator.web.pages.records import entries_of
from moacs_operator.web.route import Call, Nothing

_MOST_ALARMS = 20
_MOST_TILES = 48
_RECENT = 8


@dataclass(frozen=True)
class Alarm:
    hold: Hold
    advice: Advice
    name_to_clear: str | None


def overview(call: Call, _: Nothing) -> Response:
    backend = call.backend
    journal, sight, now = backend.journal, backend.seen.sight, backend.now()
    status, alarms = read_status(journal, backend.config.run), journal.holds(*ALARMS).all
    tiles = host_map.tiles_of(sight) if sight else []
    off = [tile.host.name for tile in tiles if tile.state == HostState.OFF]
    down = [t.host.name for t in tiles if t.state == HostState.IN_USE and not t.host.up]
    daemon = status.daemons[0] if status.daemons else None
    # While a drain runs, its hosts are expected to have servers.
    is_draining = any(each.state in ("waiting", "running") for each in status.operations)
    not_empty = [] if is_draining else [tile for tile in tiles if tile.remaining]
    concerns = [
        f"{count(len(hosts), f'{state} host')} {verbs[len(hosts) > 1]}"
        for hosts, state, verbs in (
            (down, "enabled", ("is down", "are down")),
            (not_empty, "drained", ("still has servers", "still have servers")),
        )
        if hosts
    ]
    if sight and not tiles:
        concerns.append("moacs sees no compute host")
    return page(
        call,
        "overview",
        status=status,
        verdict=_verdict(status, len(alarms), daemon["mode"] if daemon else None, concerns),
        not_empty=not_empty,
        down=down,
        changing=[tile for tile in tiles if tile.look == "changing"],
        is_cycle_ahead=daemon and (daemon["next_cycle"] or "") > iso(now).replace("T", " "),
        alarms=alarms_of(alarms[:_MOST_ALARMS]),
        more_alarms=max(len(alarms) - _MOST_ALARMS, 0),
        daemon=daemon,
        last_cycle=journal.last_cycle(),
        enabled=sum(tile.state == HostState.IN_USE for tile in tiles),
        off=len(off),
        watts=sum(sight.cloud.energy.of[name].idle for name in off) if sight else 0,
        has_driver=backend.config.power.driver != "none",
        saved=savings(journal, backend.config.power, now - 7 * DAY),
        legend=host_map.legend(tiles),
        tiles=tiles if len(tiles) <= _MOST_TILES else [],
        total=len(tiles),
        chart=chart_of(journal.energy.hours(now - 3 * DAY, now)),
        recent=entries_of(read_history(journal, Filter(limit=_RECENT)))[:_RECENT],
    )


def alarms_of(holds: tuple[Hold, ...]) -> list[Alarm]:
    return [
        Alarm(
            hold,
            ADVICE[hold.kind],
            control.name_to_clear(hold) if control.may_clear(hold) else None,
        )
        for hold in holds
    ]


def _verdict(status: Status, alarms: int, mode: str | None, concerns: list[str]) -> tuple[str, str]:
    """Its look and its sentence. The most serious fact comes first."""
    if status.problems:
        return "bad", "moacs cannot do all of its work"
    if alarms:
        return "bad", f"{count(alarms, 'alarm')} need{'s' if alarms == 1 else ''} your attention"
    if not status.healthy:
        return "bad", "The last cycle failed"
    if concerns:
        return "warn", concerns[0]
    if mode == "stopping":
        return "warn", "The daemon is stopping"
    if mode not in ("acting", "dry run"):
        return "warn", "No daemon is active"
    if status.paused:
        return "warn", "moacs is paused"
    if status.waiting and not status.waiting.is_approved:
        return "info", "All is well, and a plan waits for approval"
    return "good", "All is well"
