"""The commands for named hosts: drain, wake and prove-power. A running daemon carries them out."""

import msgspec

from adapters.errors import InputError
from adapters.text import count, some, storable
from moacs_operator.cli.display import terminal, views
from moacs_operator.cli.display.progress import RequestProgress
from moacs_operator.cli.settings import settings
from moacs_operator.config.layers import Sources
from moacs_operator.config.options import ALSO_MOVE
from moacs_operator.journal.requests import Request
from moacs_operator.operations.requests.drain import preview_drain
from moacs_operator.operations.requests.serving import OPERATIONS, Result
from moacs_operator.operations.requests.submit import named_hosts, submit
from moacs_operator.runtime.control import Control
from moacs_operator.runtime.lock import open_lock
from moacs_operator.runtime.signals import stop_on_signals
from moacs_operator.runtime.user import current_user
from moacs_operator.wiring import Site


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
        raise InputError(f"--also-move accepts only these values: {', '.join(ALSO_MOVE)}.")
    site = Site(settings(config_files), os_cloud, Control())
    context = site.context
    with terminal.progress("Draining") as context.control.display:
        snapshot = context.read()
        request = Request(
            action="drain",
            hosts=named_hosts(snapshot, hosts),
            reason=" ".join(storable(reason).split()),
            partial=partial,
            also_move=words,
            user=current_user(),
        )
        if dry_run:
            site.check_journal()
            preview = preview_drain(context, snapshot, request)
            result = Result(plan=preview.plan, outcome=preview.outcome)
        else:
            result = _have_served(site, request)
    return _show(output, request, result, dry_run=dry_run)


def ask(
    action: str,
    *,
    hosts: tuple[str, ...],
    os_cloud: str | None,
    config_files: Sources,
    output: str,
) -> bool:
    """For a command that takes only hosts."""
    site = Site(settings(config_files), os_cloud, Control())
    with terminal.progress("Working") as site.control.display:
        named = named_hosts(site.context.read(), hosts)
        request = Request(action=action, hosts=named, user=current_user())
        result = _have_served(site, request)
    return _show(output, request, result)


def _have_served(site: Site, request: Request) -> Result:
    lock, operation = open_lock(site.config), OPERATIONS[request.action]
    actor = site.actor(lock.is_held, only_wakes=not operation.needs_the_driver)
    site.claim_journal()
    stop_on_signals(site.control)
    return submit(actor, lock, request, RequestProgress(actor, request).show)


def _show(output: str, request: Request, result: Result, *, dry_run: bool = False) -> bool:
    plan, outcome = result.plan, result.outcome

    def view() -> None:
        if dry_run and outcome.errors:
            terminal.say(f"moacs cannot drain {some(request.hosts, 8)}.", "bold")
            if plan and plan.migrations:
                movable = count(len(plan.migrations), "server")
                terminal.say(
                    f"With `--partial`, moacs would migrate {movable}, and leave the others."
                )
                views.moves(plan, every_move=request.partial)
        elif plan:
            moves = count(len(plan.migrations), "migration")
            names = some(request.hosts, 8)
            terminal.say(f"The plan to drain {names} has {moves}.", "bold")
            if plan.wake:
                terminal.say(f"Hosts to enable: {some(plan.wake, 8)}.")
            views.moves(plan, every_move=True)
            terminal.say()
        if dry_run:
            terminal.say("This was a dry run.")
            views.notes(outcome.notes)
        else:
            views.outcome_of(outcome)

    document = msgspec.to_builtins(plan or {}) | {"hosts_named": request.hosts, "outcome": outcome}
    terminal.show(output, document, view)
    terminal.complain(outcome.errors)
    return outcome.status in ("done", "dry-run")
