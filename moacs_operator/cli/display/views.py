"""What each result looks like on a terminal of 80 columns."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING

from adapters.errors import brief
from adapters.snapshot import DRAINED_REASON, Host, Snapshot, server_label
from adapters.text import count, printable, some
from moacs_operator.cli.display.terminal import fits, say, table
from moacs_operator.config.options import Config
from moacs_operator.execution.outcome import Outcome
from moacs_operator.execution.states import HostState, state_in_nova
from moacs_operator.plan import Change, Move, Plan
from moacs_operator.report.summary import change_figures, headline, particulars

if TYPE_CHECKING:
    from moacs_operator.doctor.findings import Findings
    from moacs_operator.operations.status import Status
    from moacs_operator.simulation.run import Comparison

_MOST_MOVES = 60
_MOST_ROWS = 20
_MOST_SOURCES = 12
_MOST_RESERVES = 5
_BAR = 12


def plan(result: Plan, config: Config, *, every_move: bool = False) -> None:
    say(headline(result, config), "bold")
    for line in particulars(result):
        say(line)
    moves(result, every_move=every_move)
    table(
        "Why the other hosts are not emptied",
        ("Reason", ">Hosts", ">Gain", "Example"),
        ((b.rule, b.keeps, b.costs, b.example) for b in result.blockers[:6]),
    )
    if result.blockers:
        say("Gain: at most this many more hosts could be emptied without this reason.")
    _changes(result.changes, in_full=every_move)
    notes(result.notes)


def _changes(changes: Sequence[Change], *, in_full: bool) -> None:
    if not changes:
        return
    rows = [(change.setting, *change_figures(change)) for change in changes]
    headings = ("Setting", ">Fewer hosts", ">kW saved", ">Money a year")
    table("What is worth changing", headings[: len(rows[0])], rows)
    for change in changes:
        say()
        say(change.setting, "bold")
        say(f"Risk: {change.risk}")
        for line in map(printable, change.lines):  # never wrapped, so that it can be pasted
            if in_full or fits(line):
                print(line)
            else:
                say(f"{brief(line, 36)} (`moacs plan --all` shows the whole line)")


def moves(result: Plan, *, every_move: bool) -> None:
    moves = result.migrations
    if every_move or len(moves) <= _MOST_MOVES:
        rows = [(m.name, m.server, m.source, _destination(m)) for m in moves]
        named = any(move.name for move in moves)
        first = 0 if named else 1
        title = "Migrations, in order"
        if any(move.relief for move in moves):
            title += " (* marks overload rebalancing)"
        table(title, ("Server", "ID", "From", "To")[first:], (row[first:] for row in rows))
    else:
        targets = defaultdict(list)
        for move in moves:
            targets[move.source].append(move.destination)
        shown = [(source, len(to), some(sorted(set(to)), 4)) for source, to in targets.items()]
        table("Migrations, by source", ("From", ">Migrations", "To"), shown[:_MOST_SOURCES])
        if len(shown) > _MOST_SOURCES:
            say(f"And {count(len(shown) - _MOST_SOURCES, 'more host')}.")
        say("`moacs plan --all`, `-f json` or `--report` lists every migration.")


def moves_of_request(plan: Plan, outcome: Outcome) -> None:
    """Those that were made, since a retry or a new plan can change the destinations."""
    if outcome.status != "dry-run":
        cold = {move.server for move in plan.migrations if move.kind == "cold"}
        made = (
            Move(
                server=each.server,
                name=each.name,
                source=each.source,
                destination=each.destination,
                kind="cold" if each.server in cold else "live",
            )
            for each in outcome.moved
        )
        plan = Plan(migrations=tuple(made), released=())
    moves(plan, every_move=True)


def _destination(move: Move) -> str:
    text = f"{move.destination} *" if move.relief else move.destination
    return f"{text} (cold)" if move.kind == "cold" else text


def cycle(planned: Plan | None, outcome: Outcome, config: Config) -> None:
    if planned:
        plan(planned, config)
        say()
    outcome_of(outcome)


def outcome_of(outcome: Outcome) -> None:
    if outcome.status == "dry-run":
        say("This was a dry run. To carry out the plan, add `--no-dry-run`.")
        return
    say(f"{outcome.status.capitalize()}: {outcome.counts()}.", "bold")
    leftovers(outcome)


def leftovers(outcome: Outcome) -> None:
    failures = [
        (a.name or a.server, a.source, a.destination, a.detail) for a in outcome.failed_attempts
    ]
    table("Failed attempts", ("Server", "From", "To", "Reason"), failures)
    rows = [(server_label(r.server, r.name), r.host, r.reason) for r in outcome.remaining]
    table("Servers that remain", ("Server", "Host", "Reason"), rows)
    notes(outcome.notes)


def notes(lines: Sequence[str]) -> None:
    if lines:
        say()
    for line in lines[:_MOST_ROWS]:
        say(f"Note: {line}")
    if len(lines) > _MOST_ROWS:
        say(f"And {count(len(lines) - _MOST_ROWS, 'more note')}. `-f json` lists all notes.")


def _bars(snapshot: Snapshot) -> dict[str, tuple[str, int, str]]:
    """Each host's allocated memory as a bar, its servers, and its state."""
    memory: Counter[str] = Counter()
    for server in snapshot.servers:
        memory[server.host] += server.memory_mb
    servers = Counter(server.host for server in snapshot.servers)

    def row(host: Host) -> tuple[str, int, str]:
        filled = min(_BAR, -(-_BAR * memory[host.name] // max(host.memory_mb, 1)))
        return "#" * filled + "." * (_BAR - filled), servers[host.name], _state(host)

    return {host.name: row(host) for host in snapshot.hosts}


def _state(host: Host) -> str:
    words = state_in_nova(host).in_words
    if host.is_drained:
        reason = (host.disabled_reason or "").removeprefix(DRAINED_REASON).strip()
        return f"{words} ({reason})"
    return words


def hosts(snapshot: Snapshot) -> None:
    say(f"{count(len(snapshot.hosts), 'host')}, {count(len(snapshot.servers), 'server')}", "bold")
    rows = ((name, *row) for name, row in _bars(snapshot).items())
    table("Hosts", ("Host", "Memory", ">Servers", "State"), rows)


def before_and_after(before: Snapshot, after: Snapshot) -> None:
    old, new = _bars(before), _bars(after)
    rows = [(name, *old[name][:2], *new[name]) for name in new]
    headings = ("Host", "Before", ">Servers", "After", ">Servers", "State")
    table("Allocated memory, before and after", headings, rows[:_MOST_MOVES])
    if len(rows) > _MOST_MOVES:
        say(f"And {count(len(rows) - _MOST_MOVES, 'more host')}.")


def findings(result: "Findings") -> None:
    failed = sum(check.result == "FAIL" for check in result.checks)
    say(f"{count(failed, 'check')} failed." if failed else "No check failed.", "bold")
    table(
        "Checks",
        ("Check", "Result", "Detail"),
        ((c.name, c.result, c.detail) for c in result.checks),
    )
    rows = [(n.name, len(n.hosts), some(n.hosts, 3), n.basis) for n in result.neighborhoods]
    table("Neighborhoods", ("Name", ">Hosts", "Examples", "Defined by"), rows[:_MOST_MOVES])
    if len(rows) > _MOST_MOVES:
        say(f"And {len(rows) - _MOST_MOVES} more. `-f json` lists all neighborhoods.")
    if result.certificates:
        say()
        say("Certificates that are not trusted", "bold")
        say(
            "Compare each fingerprint with the fingerprint on the BMC's console. If they are the "
            "same, paste the certificate into the file that [power] ca_file names."
        )
    for each in result.certificates:  # never wrapped, so that it can be pasted
        print(f"\n# {printable(some(each.hosts, 5))}\n# SHA-256 {each.sha256}\n{each.pem}", end="")


def status(result: "Status", config: Config) -> None:
    say(result.headline, "bold")
    if result.progress:
        say(f"Progress: {result.progress.text}")
    if result.next_window:
        say(result.next_window.text)
    for warning in result.warnings:
        say(f"Warning: {warning}")
    if result.cloud:
        say(f"Cloud: {result.cloud}")
    say(f"Journal: {result.journal}")
    if result.waiting:
        say()
        plan(result.waiting.plan, config, every_move=True)
    holds = [
        (h["kind"], h["subject"], h["until"] or "you clear it", h["reason"]) for h in result.holds
    ]
    table(
        "Holds (`moacs status --clear` clears a hold)",
        ("Kind", "Subject", "Until", "Reason"),
        holds,
    )
    remedies = {hold["kind"]: hold["remedy"] for hold in result.holds if hold["remedy"]}
    table("What to do", ("Alarm", "Remedy"), remedies.items())
    resting = defaultdict(list)
    for hold in result.resting:
        resting[hold["kind"]].append(hold)
    table(
        "Cooldowns (`-f json` lists each cooldown)",
        ("Kind", ">Count", "Subjects", "Latest end (UTC)"),
        (
            (kind, len(on), some([h["subject"] for h in on], 3), max(h["until"] or "" for h in on))
            for kind, on in resting.items()
        ),
    )
    table(
        "Unfinished operations (`moacs status --clear ID` cancels a roll or a make-room)",
        ("ID", "Command", "State"),
        ((each.id, each.action, each.text) for each in result.operations),
    )
    table("Drained hosts (`moacs wake` enables a host)", ("Host", "Reason"), result.drained.items())
    states = defaultdict(list)
    for host, state in result.sleeping.items():
        states[HostState(state).in_words].append(host)
    table(
        "Hosts that moacs disabled",
        ("State", "Hosts"),
        ((s, some(h, 12)) for s, h in states.items()),
    )
    reserves = sorted(result.reserves, key=lambda each: -each.hosts)
    if reserves:
        say()
        say(f"Reserves at {result.reserves_at} UTC", "bold")
    for reserve in reserves[:_MOST_RESERVES]:
        say(reserve.text)
    if (more := len(reserves) - _MOST_RESERVES) > 0:
        say(f"And {count(more, 'smaller reserve')}. `-f json` lists all reserves.")
    shown = {c["id"]: c for c in (*result.cycles[:1], *result.eventful_cycles)}
    table(
        "The latest cycle, and earlier cycles that changed something or failed",
        ("Started (UTC)", "Mode", "Outcome", "Summary"),
        ((c["started"], c["mode"], c["outcome"], c["summary"]) for c in shown.values()),
    )
    moves = [
        (m["name"] or m["server"], f"{m['source']} > {m['destination']}", m["outcome"], m["detail"])
        for m in result.moves
    ]
    table(
        "Migrations that are in progress or had a problem",
        ("Server", "Hosts", "Outcome", "Detail"),
        moves,
    )


def simulation(result: "Comparison") -> None:
    ours, plain, least = result.moacs, result.no_consolidation, result.least_needed
    say(
        f"Simulated: {result.host_hours_saved_percent:.1f}% fewer host-hours and "
        f"{result.kwh_saved_percent:.1f}% less energy than with no consolidation. "
        f"{_refusals(result)}",
        "bold",
    )
    say(result.method)
    lines = {
        "Host-hours powered on": ("host_hours", ",.0f"),
        "Energy, kWh": ("kwh", ",.0f"),
        "Migrations": ("migrations", ","),
        "Migrations per server-day": ("migrations_per_server_day", ".3f"),
        "Host-hours over capacity": ("host_hours_over_capacity", ",.2f"),
        "Host time over capacity, %": ("overloaded_percent", ".3f"),
        "Host time over the load limit, %": ("over_limit_percent", ".3f"),
        "New servers": ("boots", ","),
        "New servers with NoValidHost": ("refused_boots", ","),
        "Power cycles": ("power_cycles", ","),
    }
    rows = [
        (
            label,
            *(
                "-" if (v := getattr(run, field)) is None else format(v, style)
                for run in (ours, plain, least)
            ),
        )
        for label, (field, style) in lines.items()
    ]
    table("Results", ("", ">moacs", ">No consolidation", ">Minimum needed"), rows)


def _refusals(result: "Comparison") -> str:
    boots, refused = result.moacs.boots, result.moacs.refused_boots or 0
    if not boots:
        return "The workload has no new servers."
    text = f"NoValidHost for {refused:,} of {count(boots, 'new server')} ({refused / boots:.2%})."
    if refused == result.refused_by_consolidation:
        return text
    return f"{text} Consolidation alone caused {result.refused_by_consolidation:,} of these errors."
