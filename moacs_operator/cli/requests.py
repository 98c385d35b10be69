"""The commands about named hosts: drain, wake and prove-power. A daemon does them for us."""

from typing import Any

import msgspec
import structlog

from adapters.errors import InputError, MoacsError
from adapters.text import count, some
from moacs_operator.cli import terminal, views
from moacs_operator.cli.settings import settings
from moacs_operator.config.layers import Sources
from moacs_operator.config.options import ALSO_MOVE
from moacs_operator.execution.outcome import Outcome
from moacs_operator.execution.reserve.check import ReserveCheck
from moacs_operator.execution.writer import why_held
from moacs_operator.journal.requests import LONGEST_WAIT_SECONDS, Action, Request
from moacs_operator.journal.store import RUNNING, Journal
from moacs_operator.operations import maintenance
from moacs_operator.operations.drain_plan import plan_drain
from moacs_operator.operations.giving_way import Result
from moacs_operator.runtime.control import Control
from moacs_operator.runtime.lock import IF_SHARED, open_lock
from moacs_operator.runtime.signals import stop_on_signals
from moacs_operator.wiring import Site

log = structlog.get_logger()

_LOOK_SECONDS = 0.5
_NOBODY = "Waiting for the lock. This journal shows no moacs at work."


def drain(
    *,
    hosts: tuple[str, ...],
    os_cloud: str | None,
    config_files: Sources,
    output: str,
    reason: str,
    dry_run: bool,
    partial: bool,
    also_move: tuple[str, ...],
) -> bool:
    words = tuple(word for text in also_move for word in text.lower().replace(",", " ").split())
    if not set(words) <= set(ALSO_MOVE):
        raise InputError(f"--also-move takes any of {', '.join(ALSO_MOVE)}.")
    site = Site(settings(config_files), os_cloud, Control())
    context, journal = site.context, site.context.journal
    with terminal.progress("Draining") as context.control.display:
        snapshot = context.read()
        request = Request(
            action="drain",
            hosts=maintenance.named_hosts(snapshot, hosts),
            reason=" ".join(reason.encode(errors="replace").decode().split()),
            partial=partial,
            also_move=words,
        )
        if dry_run:
            site.check_journal()
            holds = journal.holds()
            planned = plan_drain(context, snapshot, holds, request)
            outcome = Outcome(status="dry-run", notes=planned.notes)
            if why := why_held(holds):
                outcome.notes.insert(0, f"A real drain would be refused now: {why}.")
            for line in planned.blockers:
                outcome.fail(line)
            result = Result(plan=planned.plan, outcome=outcome)
        else:
            result = _have_served(site, request)
    return _show(output, request, result, dry_run=dry_run)


def wake(**flags: Any) -> bool:
    return _ask("wake", **flags)


def prove_power(**flags: Any) -> bool:
    return _ask("prove-power", **flags)


def _ask(
    action: Action,
    *,
    hosts: tuple[str, ...],
    os_cloud: str | None,
    config_files: Sources,
    output: str,
) -> bool:
    site = Site(settings(config_files), os_cloud, Control())
    with terminal.progress("Working") as site.context.control.display:
        request = Request(action=action, hosts=maintenance.named_hosts(site.context.read(), hosts))
        result = _have_served(site, request)
    return _show(output, request, result)


def _have_served(site: Site, request: Request) -> Result:
    context, journal, lock = site.context, site.context.journal, open_lock(site.context.config)
    check = ReserveCheck(site.writer(lock.is_held, only_wakes=request.action == "wake"))
    site.claim_journal()
    stop_on_signals(context.control)
    until = context.clock.monotonic() + LONGEST_WAIT_SECONDS
    began, told = context.clock.now(), dict[object, str]()
    is_free = lock.acquire()
    journal.requests.add(request)
    if not is_free:
        log.info("Another moacs holds the lock. It has been handed the request")
    try:
        while not (result := journal.requests.result(request.id)):
            if lock.acquire():
                # The daemon may have ended it just before it stopped.
                if not (journal.requests.result(request.id) or maintenance.serve(check, request)):
                    raise MoacsError("The request is gone from the journal. Run the command again.")
                continue
            is_late = context.clock.monotonic() > until
            if (context.control.stop_reason or is_late) and journal.requests.withdraw(request.id):
                raise MoacsError("The request was withdrawn before it began. See `moacs status`.")
            if context.control.stop_reason:
                raise MoacsError("The daemon goes on with it. `moacs pause` stops that.")
            context.clock.sleep(_LOOK_SECONDS)
            _tell_wait(site.context.journal, request, told)
            _tell_progress(site, began, told)
    finally:
        lock.release()
    return msgspec.json.decode(result, type=Result)


def _tell_wait(journal: Journal, request: Request, told: dict[object, str]) -> None:
    cycle = journal.running_cycle()
    if not cycle:
        text = (
            "" if any(d.mode == "acting" for d in journal.daemons()) else f"{_NOBODY} {IF_SHARED}"
        )
    elif cycle["mode"] == request.action and journal.requests.begun(request.id):
        text = cycle["summary"]
    elif moves := journal.open_moves():
        text = f"Waiting for {count(len(moves), 'migration')} of cycle {cycle['id']} to end."
    else:
        text = f"Waiting for cycle {cycle['id']} ({cycle['mode']}) to end or to give way."
    if text and told.get("wait") != text:
        told["wait"] = text
        log.info(text)


def _tell_progress(site: Site, since: float, told: dict[object, str]) -> None:
    for move in site.context.journal.moves_since(since):
        news = move["outcome"] + move["detail"]
        if move["purpose"] == "maintenance" and told.get(move["id"]) != news:
            told[move["id"]] = news
            keys = ("server", "source", "destination", "detail")
            where = {key: move[key] for key in keys if move[key]}
            log.info(
                "Migrating" if move["outcome"] == RUNNING else f"Migration {move['outcome']}",
                **where,
            )


def _show(output: str, request: Request, result: Result, *, dry_run: bool = False) -> bool:
    plan, outcome = result.plan, result.outcome

    def view() -> None:
        if dry_run and outcome.errors:
            terminal.say(f"The drain of {some(request.hosts, 8)} cannot be done.", "bold")
            if plan and plan.migrations:
                movable = count(len(plan.migrations), "server")
                terminal.say(f"With `--partial`, it would move {movable}, and leave the others.")
                views.moves(plan, every_move=request.partial)
        elif plan:
            moves = count(len(plan.migrations), "migration")
            terminal.say(f"To drain {some(request.hosts, 8)}: {moves}.", "bold")
            if plan.wake:
                terminal.say(f"Wakes {some(plan.wake, 8)}.")
            views.moves(plan, every_move=True)
            terminal.say()
        if dry_run:
            terminal.say("This was a dry run.")
            views.notes(outcome.notes)
        else:
            views.cycle(None, outcome)

    document = msgspec.to_builtins(plan or {}) | {"hosts_named": request.hosts, "outcome": outcome}
    terminal.show(output, document, view)
    terminal.complain(outcome.errors)
    return outcome.status in ("done", "dry-run")
