"""The commands that need no cloud: status, pause, resume and approve."""

import os
from pathlib import Path

import structlog

from adapters.clock import SystemClock
from adapters.errors import InputError, MoacsError, brief, did_you_mean
from adapters.fake import CLOUD_NAME
from adapters.identity import CloudId
from moacs_operator.cli import terminal, views
from moacs_operator.cli.settings import settings
from moacs_operator.config.file import salvage_state
from moacs_operator.config.layers import Sources
from moacs_operator.config.options import Cloud, Config, State
from moacs_operator.journal.store import JOURNAL_FILE, Journal, open_journal
from moacs_operator.operations.status import is_alive, read_status
from moacs_operator.policy.cloud.holds import RECORDS, Hold, Kind
from moacs_operator.runtime.rehearsal import if_rehearsing, is_rehearsal

log = structlog.get_logger()

_SERVICE_STATE = Path("/var/lib/moacs")


def status(
    *, os_cloud: str | None, config_files: Sources, output: str, clear: tuple[str, ...]
) -> bool:
    journal = journal_for(config_files, os_cloud, of_any_cloud="cloud" in clear)
    if clear:
        _clear(journal, clear)
    state = read_status(journal)
    terminal.show(output, state, lambda: views.status(state))
    return state.healthy or bool(clear)


def pause(*, os_cloud: str | None, config_files: Sources, output: str, reason: str) -> None:
    journal = journal_for(config_files, os_cloud)
    if not journal.history(1)["cycles"]:
        log.warning("No cycle has run with this journal. Check that it is the daemon's")
    journal.hold(Hold(Kind.PAUSED, "", reason.encode(errors="replace").decode()[:255]))
    journal.note_action("pause", "")
    text = f"Paused, {_place(journal)}. Migrations in flight finish, and hosts still wake."
    terminal.show(output, {"paused": True}, lambda: terminal.say(text))


def resume(*, os_cloud: str | None, config_files: Sources, output: str) -> None:
    journal = journal_for(config_files, os_cloud)
    pauses = journal.holds(Kind.PAUSED).all
    journal.release(pauses)
    journal.note_action("resume", "")
    text = f"{'Resumed' if pauses else 'There was no pause'}, {_place(journal)}."
    terminal.show(output, {"paused": False}, lambda: terminal.say(text))


def approve(
    *, plan_id: str | None, os_cloud: str | None, config_files: Sources, output: str
) -> None:
    journal = journal_for(config_files, os_cloud)
    waiting = journal.approvals.waiting()
    if plan_id and not (waiting and waiting.id == plan_id):
        raise MoacsError(
            f"Plan {brief(plan_id, 40)} is not the one that waits. See `moacs status`."
        )
    if not waiting:
        terminal.show(
            output, {"approved": None}, lambda: terminal.say("No plan waits for approval.")
        )
        return
    if not journal.approvals.approve(waiting.id):
        raise MoacsError("A new plan has just taken its place. See `moacs status`.")
    journal.note_action("approve", waiting.id)

    def view() -> None:
        views.plan(waiting.plan, every_move=True)
        terminal.say()
        terminal.say(
            f"Approved plan {waiting.id}. The next cycle carries it out, if it still holds."
        )

    terminal.show(output, {"approved": waiting.id, "plan": waiting.plan}, view)


def _place(journal: Journal) -> str:
    owner = journal.owner()
    return f"in {journal.name}" + f", for the cloud {owner}" * bool(owner)


def journal_for(
    config_files: Sources, os_cloud: str | None, *, of_any_cloud: bool = False
) -> Journal:
    config = despite_mistakes(config_files)
    journal = open_journal(config, SystemClock())
    unset = not (config.state.directory or config.state.journal_url)
    if unset and _SERVICE_STATE.exists() and _SERVICE_STATE not in Path(journal.name).parents:
        log.warning(f"This is not the service's journal. Set [state] directory = {_SERVICE_STATE}")
    if not of_any_cloud and (os_cloud or {"OS_CLOUD", "OS_AUTH_URL"} & os.environ.keys()):
        _require_cloud(journal, config, os_cloud)
    return journal


def despite_mistakes(config_files: Sources) -> Config:
    """These commands are needed most when something is wrong."""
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
    """The user's shell or flag names a cloud, so this journal must be that one's."""
    if os_cloud not in (None, CLOUD_NAME) and is_rehearsal():
        raise InputError(
            f"This shell is set up for `moacs fake-cloud`, not {os_cloud}. Use another."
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
    except MoacsError:  # with no credentials at hand, the name has to do
        cloud = (
            owner if name in (None, owner.name) else CloudId(name=name or "", keystone="not found")
        )
    try:
        require_own_journal(journal, cloud)
    except InputError as error:
        raise InputError(f"{error} To mean this journal, leave out --os-cloud and OS_*.") from None


def _clear(journal: Journal, names: tuple[str, ...]) -> None:
    lasting = (Kind.PAUSED, Kind.REOPENED, *RECORDS)  # the second has a drained host's reason
    holds = [hold for hold in journal.holds().all if hold.kind not in lasting]
    known = {hold.subject or hold.kind.value for hold in holds} | {
        "all",
        "breaker",
        "cloud",
        "daemon",
    }
    for name in names:
        if name not in known or not name:
            cure = did_you_mean(name, known, "`moacs status` lists the holds.")
            raise InputError(f"Nothing is held for {name!r}. {cure}")
    chosen = [hold for hold in holds if {"all", hold.subject or hold.kind.value} & set(names)]
    journal.note_action("clear", ", ".join(names)[:255])
    journal.release(chosen)
    if "cloud" in names:
        journal.set_owner(None)
    if {"all", "daemon"} & set(names):
        now = journal.clock.now()
        journal.forget_daemons(d.process for d in journal.daemons() if not is_alive(d, now))
    log.info("Cleared", holds=len(chosen))
