"""The status that `moacs status` shows, read from the journal."""

from datetime import UTC, datetime
from typing import Any

from msgspec import Struct, structs

from adapters.identity import CloudId
from moacs_operator.config.options import Run
from moacs_operator.config.times import next_window
from moacs_operator.journal import processes
from moacs_operator.journal.approval import Waiting
from moacs_operator.journal.store import RUNNING, DaemonReport, Journal
from moacs_operator.operations.progress import Progress, progress_of
from moacs_operator.operations.unfinished import Unfinished, unfinished
from moacs_operator.policy.advice.alarms import ADVICE
from moacs_operator.policy.cloud.holds import ALARMS, RECORDS, ROUTINE, Hold, Kind
from moacs_operator.policy.cloud.outlook import ReserveSize

Row = dict[str, Any]

REPORT_SECONDS = 15
_ROWS = 10
_RANKS = "acting", "stopping", "dry run", "standing by"  # the first daemon matters most
_TIMES = ("started", "ended", "deadline", "at", "until", "seen", "next_cycle")


class Window(Struct, frozen=True):
    opens: str
    closes: str
    is_open: bool

    @property
    def text(self) -> str:
        if self.is_open:
            return f"The window for migrations is open until {self.closes} UTC."
        return f"The next window for migrations is from {self.opens} to {self.closes} UTC."


class Status(Struct, frozen=True, kw_only=True):
    headline: str
    healthy: bool
    journal: str
    cloud: CloudId | None = None
    daemons: list[Row] = []  # only running daemons
    problems: list[str] = []
    warnings: list[str] = []
    paused: bool = False
    progress: Progress | None = None  # of the cycle or the request that is running
    next_window: Window | None = None  # None if [run] windows sets no limit
    waiting: Waiting | None = None  # for approval
    holds: list[Row] = []
    cooldowns: int = 0
    resting: list[Row] = []  # the cooldown holds
    operations: list[Unfinished] = []
    drained: dict[str, str] = {}  # each host's disabled reason
    sleeping: dict[str, str] = {}
    reserves: tuple[ReserveSize, ...] = ()
    reserves_at: str | None = None  # the time of the cycle that found these sizes
    cycles: list[Row] = []
    eventful_cycles: list[Row] = []  # omits cycles that changed nothing
    moves: list[Row] = []
    actions: list[Row] = []


def is_alive(daemon: DaemonReport, now: float) -> bool:
    return processes.is_alive(daemon.process, daemon.seen, now)


def read_status(journal: Journal, run: Run | None = None) -> Status:
    name, now = journal.name, journal.clock.now()
    problems = [trouble] if (trouble := journal.trouble) else []
    holds, history, reports = journal.holds(), journal.history(_ROWS), journal.daemons()
    daemons = [daemon for daemon in reports if is_alive(daemon, now)]
    daemons.sort(key=lambda daemon: _RANKS.index(daemon.mode))
    dead = [daemon for daemon in reports if daemon not in daemons]
    cycles = [_as_it_is(cycle, dead) for cycle in history["cycles"]]
    problems += _problems(daemons, dead, cycles, now)
    # A successful recovery must not hide the failure of the cycle before it.
    ended = next((cycle for cycle in cycles if cycle["outcome"] != RUNNING), None)
    if ended and (ended["mode"], ended["outcome"]) == ("recover", "done"):
        ended = journal.last_cycle() or ended
    alarms = sorted({hold.kind.value for hold in holds.all if hold.kind in ALARMS})
    parts = [_about(daemons), *problems]
    if holds.get(Kind.PAUSED):
        parts.append("moacs is paused.")
    # A dry run, or a request that changes nothing, can be newer than the cycle that acts.
    acting = [_as_it_is(each, dead) for each in filter(None, [journal.running_cycle()])]
    if running := next((c for c in (*acting, *cycles[:1]) if c["outcome"] == RUNNING), None):
        since = _time(running["started"])
        parts.append(f"Cycle {running['id']} has been running since {since} UTC.")
    if ended:
        parts.append(f"Last cycle: {ended['outcome']}.")
    else:
        parts.append("No cycle has ended yet." if cycles else "No cycle has run yet.")
    if alarms:
        parts.append(f"Needs attention: {', '.join(alarms)}.")
    if waiting := journal.approvals.waiting():
        what = "is approved" if waiting.is_approved else f"waits for `moacs approve {waiting.id}`"
        parts.append(f"A plan {what}.")
    operations = unfinished(journal)
    parts += [f"Roll {each.id} is {each.state}." for each in operations if each.steps]
    resting = [hold for hold in holds.all if hold.kind in ROUTINE and hold.kind not in RECORDS]
    drained = {hold.subject: hold.reason for hold in holds.of_kind(Kind.DRAINED)}
    reserves = journal.demand.reserves()
    return Status(
        reserves=reserves.sizes,
        reserves_at=_time(reserves.at) if reserves.at else None,
        waiting=waiting,
        progress=progress_of(journal, running) if running else None,
        next_window=_window(run, now) if run else None,
        headline=" ".join(parts),
        healthy=not (alarms or problems or (ended and ended["outcome"] == "failed")),
        journal=name,
        cloud=journal.owner(),
        daemons=[
            _dated(structs.asdict(daemon) | {"process": processes.describe(daemon.process)})
            for daemon in daemons
        ],
        problems=problems,
        warnings=[warning for daemon in daemons for warning in daemon.warnings],
        paused=bool(holds.get(Kind.PAUSED)),
        holds=[_with_remedy(hold) for hold in holds.all if hold.kind not in ROUTINE],
        cooldowns=len(resting),
        resting=[_dated(structs.asdict(hold)) for hold in resting],
        operations=operations,
        drained=drained,
        sleeping={host: record.state for host, record in journal.hosts().items()},
        cycles=list(map(_dated, cycles)),
        eventful_cycles=[_dated(_as_it_is(c, dead)) for c in journal.eventful_cycles(_ROWS)],
        moves=list(map(_dated, history["moves"])),
        actions=list(map(_dated, history["actions"])),
    )


def _window(run: Run, now: float) -> Window | None:
    if not (run.windows and (span := next_window(run.windows, run.time_zone, now))):
        return None
    return Window(_time(span[0]), _time(span[1]), is_open=span[0] <= now)


def _with_remedy(hold: Hold) -> Row:
    advice = ADVICE.get(hold.kind)
    return _dated(structs.asdict(hold)) | {"remedy": advice and advice.remedy}


def _about(daemons: list[DaemonReport]) -> str:
    if not daemons:
        return "No daemon is running."
    main = daemons[0]
    text = f"The daemon is running ({main.mode}; {processes.describe(main.process)})"
    others = f" In total, {len(daemons)} daemons are running." if len(daemons) > 1 else ""
    coming = f" Next cycle: {_time(main.next_cycle)} UTC." if main.next_cycle else ""
    return f"{text}.{others}{coming}"


def _as_it_is(cycle: Row, dead: list[DaemonReport]) -> Row:
    """Show a cycle as interrupted if its process died, because that process cannot record it."""
    process = cycle.pop("process")
    del cycle["is_idle"]
    gone = process and (
        processes.is_running(process) is False or any(d.process == process for d in dead)
    )
    return cycle | {"outcome": "interrupted"} if gone and cycle["outcome"] == RUNNING else cycle


def _problems(
    daemons: list[DaemonReport], dead: list[DaemonReport], cycles: list[Row], now: float
) -> list[str]:
    found = [problem for daemon in daemons for problem in daemon.problems]
    for daemon in daemons:
        if now > daemon.seen + processes.SILENT_SECONDS:
            since = _time(daemon.seen)
            found.append(
                f"The daemon has written nothing to the journal since {since} UTC. Read its log."
            )
    if daemons:
        return found
    if dead and dead[0].mode != "dry run":
        last_seen = f"The last daemon died after {_time(dead[0].seen)} UTC"
        return [
            f"{last_seen}. Start the daemon, or remove this message with "
            "`moacs status --clear daemon`."
        ]
    if cycles and cycles[0]["outcome"] == "interrupted" and cycles[0]["mode"] != "dry-run":
        return ["The last cycle was killed. The next cycle will continue its unfinished work."]
    return []


def _time(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%d %H:%M:%S")


def _dated(row: Row) -> Row:
    return row | {key: _time(row[key]) for key in _TIMES if row.get(key) is not None}
