"""The commands for named hosts: drain, wake and prove-power. A running daemon carries them out."""

from collections.abc import Callable
from typing import Any

import msgspec

from adapters.snapshot import Snapshot
from adapters.text import count, some
from moacs_operator.cli.display import terminal, views
from moacs_operator.cli.display.progress import RequestProgress
from moacs_operator.cli.settings import settings
from moacs_operator.config.layers import Sources
from moacs_operator.execution.acting.actor import Actor
from moacs_operator.journal.requests import Request
from moacs_operator.operations.requests.drain import disable_at_once, preview_drain
from moacs_operator.operations.requests.orders import drain_request, kinds_to_move
from moacs_operator.operations.requests.serving import OPERATIONS, Result
from moacs_operator.operations.requests.submit import submit
from moacs_operator.policy.cloud.names import named_hosts
from moacs_operator.runtime.control import Control
from moacs_operator.runtime.lock import open_lock
from moacs_operator.runtime.signals import stop_on_signals
from moacs_operator.runtime.user import current_user
from moacs_operator.wiring import Site


def drain(
    *,
    os_cloud: str | None,
    config_files: Sources,
    output: str,
    dry_run: bool,
    also_move: tuple[str, ...],
    **flags: Any,
) -> bool:
    words = kinds_to_move(also_move)
    site = Site(settings(config_files), os_cloud, Control())
    context = site.context
    with terminal.progress("Draining") as context.control.display:
        snapshot = context.read()
        request = drain_request(snapshot, current_user(), also_move=words, **flags)
        if dry_run:
            site.check_journal()
            preview = preview_drain(context, snapshot, request)
            result = Result(plan=preview.plan, outcome=preview.outcome)
        else:
            submitter = Submitter(site, needs_the_driver=not request.urgent)
            result = submitter.submit(request, snapshot=snapshot)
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
        result = Submitter(site, needs_the_driver=OPERATIONS[action].needs_the_driver).submit(
            request
        )
    return _show(output, request, result)


class Submitter:
    def __init__(self, site: Site, *, needs_the_driver: bool = True) -> None:
        self._site, self._lock, self._only_wakes = (
            site,
            open_lock(site.config),
            not needs_the_driver,
        )
        self._actor(self._lock.is_held)  # so that a bad setting is refused before any change
        site.claim_journal()
        stop_on_signals(site.control)

    def submit(
        self,
        request: Request,
        meanwhile: Callable[[], object] = bool,
        snapshot: Snapshot | None = None,
    ) -> Result:
        """Each request gets a new actor, because a daemon may have acted since the last one."""
        actor = self._actor(self._lock.is_held)
        progress = RequestProgress(actor, request)

        def disable() -> None:
            disable_at_once(self._actor(lambda: True), request, snapshot or actor.read())

        def wait() -> None:
            progress.show()
            meanwhile()

        return submit(actor, self._lock, request, wait, disable)

    def _actor(self, has_lock: Callable[[], bool]) -> Actor:
        return self._site.actor(has_lock, only_wakes=self._only_wakes)


def _show(output: str, request: Request, result: Result, *, dry_run: bool = False) -> bool:
    plan, outcome = result.plan, result.outcome

    def view() -> None:
        if dry_run and outcome.errors:
            terminal.say(f"moacs cannot drain {some(request.hosts, 8)}.", "bold")
            if plan and plan.migrations:
                movable = count(len(plan.migrations), "server")
                flag = "--urgent" if request.urgent else "--partial"
                terminal.say(f"With `{flag}`, moacs would migrate {movable}, and leave the others.")
                views.moves(plan, every_move=request.partial or request.urgent)
        elif plan:
            moves = count(len(plan.migrations), "migration")
            names = some(request.hosts, 8)
            terminal.say(f"The plan to drain {names} has {moves}.", "bold")
            if plan.wake:
                terminal.say(f"Hosts to enable: {some(plan.wake, 8)}.")
            views.moves_of_request(plan, outcome)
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
