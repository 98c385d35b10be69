"""The commands that need no cloud: status, pause, resume, approve and reject."""

import os
from pathlib import Path

import structlog

from adapters.clock import SystemClock
from adapters.errors import InputError, MoacsError
from adapters.fake import CLOUD_NAME
from adapters.identity import CloudId
from moacs_operator.cli.display import terminal, views
from moacs_operator.cli.settings import settings
from moacs_operator.config.file import salvage_state
from moacs_operator.config.layers import Sources
from moacs_operator.config.options import Cloud, Config, State
from moacs_operator.journal.store import JOURNAL_FILE, Journal, open_journal
from moacs_operator.operations import approval, control
from moacs_operator.operations.status import read_status
from moacs_operator.policy.cloud.holds import why_held
from moacs_operator.runtime.rehearsal import if_rehearsing, is_rehearsal
from moacs_operator.runtime.user import current_user

log = structlog.get_logger()

_SERVICE_STATE = Path("/var/lib/moacs")
_NO_PLAN = "No plan is waiting for approval."


def status(
    *, os_cloud: str | None, config_files: Sources, output: str, clear: tuple[str, ...]
) -> bool:
    config = despite_mistakes(config_files)
    journal = journal_for(config, os_cloud, of_any_cloud="cloud" in clear)
    if clear:
        log.info("Cleared", names=clear, holds=len(control.clear(journal, clear, current_user())))
    state = read_status(journal, config.run)
    terminal.show(output, state, lambda: views.status(state, config))
    return state.healthy or bool(clear)


def pause(*, os_cloud: str | None, config_files: Sources, output: str, reason: str) -> None:
    journal = journal_for(despite_mistakes(config_files), os_cloud)
    if not journal.history(1)["cycles"]:
        log.warning(
            "No cycle has run with this journal. Check that the daemon uses the same journal"
        )
    control.pause(journal, reason, current_user())
    text = f"{control.PAUSED} {_place(journal)}"
    terminal.show(output, {"paused": True}, lambda: terminal.say(text))


def resume(*, os_cloud: str | None, config_files: Sources, output: str) -> None:
    journal = journal_for(despite_mistakes(config_files), os_cloud)
    was_paused = control.resume(journal, current_user())
    text = f"{'Resumed' if was_paused else 'moacs was not paused'}. {_place(journal)}"
    terminal.show(output, {"paused": False}, lambda: terminal.say(text))


def approve(
    *, plan_id: str | None, os_cloud: str | None, config_files: Sources, output: str
) -> None:
    config = despite_mistakes(config_files)
    journal = journal_for(config, os_cloud)
    waiting = approval.approve(journal, plan_id, current_user())
    if not waiting:
        terminal.show(output, {"approved": None}, lambda: terminal.say(_NO_PLAN))
        return

    def view() -> None:
        views.plan(waiting.plan, config, every_move=True)
        terminal.say()
        terminal.say(approval.APPROVED.format(waiting.id))
        if why := why_held(journal.holds()):
            terminal.say(f"The plan must wait: {why}.")

    terminal.show(output, {"approved": waiting.id, "plan": waiting.plan}, view)


def reject(
    *, plan_id: str | None, os_cloud: str | None, config_files: Sources, output: str
) -> None:
    journal = journal_for(despite_mistakes(config_files), os_cloud)
    waiting = approval.reject(journal, plan_id, current_user())
    text = approval.REJECTED.format(waiting.id) if waiting else _NO_PLAN
    terminal.show(output, {"rejected": waiting and waiting.id}, lambda: terminal.say(text))


def _place(journal: Journal) -> str:
    owner = journal.owner()
    cloud = f", for the cloud {owner}" if owner else ""
    return f"The journal is {journal.name}{cloud}."


def journal_for(config: Config, os_cloud: str | None, *, of_any_cloud: bool = False) -> Journal:
    journal = open_journal(config, SystemClock())
    unset = not (config.state.directory or config.state.journal_url)
    if unset and _SERVICE_STATE.exists() and _SERVICE_STATE not in Path(journal.name).parents:
        log.warning(
            "This is not the service's journal. To use the service's journal, set [state] "
            f"directory = {_SERVICE_STATE}"
        )
    if not of_any_cloud and (os_cloud or {"OS_CLOUD", "OS_AUTH_URL"} & os.environ.keys()):
        _require_cloud(journal, config, os_cloud)
    return journal


def despite_mistakes(config_files: Sources) -> Config:
    """Read only [state] from an invalid configuration, so that `pause` and `status` still work."""
    try:
        return settings(config_files)
    except InputError as error:
        has_service = not config_files and os.access(_SERVICE_STATE / JOURNAL_FILE, os.F_OK)
        try:
            config = salvage_state(*config_files)
        except InputError:
            if not has_service:
                raise error from None
            config = Config()
        if has_service and not (config.state.directory or config.state.journal_url):
            config = Config(state=State(directory=str(_SERVICE_STATE)))
        log.warning("The configuration has a mistake, so only [state] was read", error=str(error))
        return if_rehearsing(config)


def _require_cloud(journal: Journal, config: Config, os_cloud: str | None) -> None:
    """The user's environment or flag names a cloud, so the journal must belong to that cloud."""
    if os_cloud not in (None, CLOUD_NAME) and is_rehearsal():
        raise InputError(
            f"This shell is set up for `moacs fake-cloud`, not {os_cloud}. Use another shell."
        )
    if not (owner := journal.owner()):
        return
    from adapters.openstack.client.credentials import cloud_of
    from moacs_operator.runtime.connection import asked_for, open_api, require_own_journal

    name = asked_for(os_cloud)
    try:
        cloud = cloud_of(
            open_api(Config(cloud=Cloud(clouds_file=config.cloud.clouds_file)), name).connection
        )
    except MoacsError:  # without credentials, only the names can be compared
        cloud = (
            owner if name in (None, owner.name) else CloudId(name=name or "", keystone="not found")
        )
    try:
        require_own_journal(journal, cloud)
    except InputError as error:
        raise InputError(
            f"{error} To use this journal, leave out --os-cloud and unset the OS_* variables."
        ) from None
