"""The commands that need no cloud: status, pause, resume and samples."""

from importlib import resources
from pathlib import Path

import structlog

from adapters.clock import SystemClock
from adapters.errors import InputError, did_you_mean
from moacs_operator.cli import terminal, views
from moacs_operator.config.file import load_config
from moacs_operator.holds import Hold, Kind
from moacs_operator.journal.store import Journal, open_journal
from moacs_operator.status import read_status

log = structlog.get_logger()

_SERVICE_STATE = Path("/var/lib/moacs")


def status(*, config_file: Path | None, output: str, clear: tuple[str, ...], **_: object) -> bool:
    journal = _journal(config_file)
    if clear:
        _clear(journal, clear)
    state = read_status(journal)
    terminal.show(output, state, lambda: views.status(state))
    return state.healthy or bool(clear)


def pause(*, config_file: Path | None, output: str, reason: str, **_: object) -> None:
    journal = _journal(config_file)
    if not journal.history(1)["cycles"]:
        log.warning("No cycle has run with this journal. Check that it is the daemon's")
    journal.hold(Hold(Kind.PAUSED, "", reason.encode(errors="replace").decode()[:255]))
    journal.note_action("pause", "")
    text = f"Paused, in {journal.database.name}. Migrations in flight finish, and hosts still wake."
    terminal.show(output, {"paused": True}, lambda: terminal.say(text))


def resume(*, config_file: Path | None, output: str, **_: object) -> None:
    journal = _journal(config_file)
    pauses = journal.holds(Kind.PAUSED).all
    journal.release(pauses)
    journal.note_action("resume", "")
    text = f"{'Resumed' if pauses else 'There was no pause'}, in {journal.database.name}."
    terminal.show(output, {"paused": False}, lambda: terminal.say(text))


def samples(*, directory: Path) -> None:
    package = Path(str(resources.files("moacs_operator")))
    # A wheel carries copies; in a checkout they are beside the package.
    root = package / "samples" if (package / "samples" / "etc").is_dir() else package.parent
    files = {
        directory / source.relative_to(root): source.read_bytes()
        for folder in ("etc", "systemd")
        for source in sorted((root / folder).iterdir())
    }
    for target, content in files.items():
        if target.exists() and target.read_bytes() != content:
            raise InputError(
                f"{target} exists and differs. Nothing was written; use an empty folder."
            )
    for target, content in files.items():
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_bytes(content)
        terminal.say(str(target))


def _journal(config_file: Path | None) -> Journal:
    config = load_config(config_file)
    journal = open_journal(config, SystemClock())
    unset = not (config.state.directory or config.state.journal_url)
    if (
        unset
        and _SERVICE_STATE.exists()
        and _SERVICE_STATE not in Path(journal.database.name).parents
    ):
        log.warning(f"This is not the service's journal. Set [state] directory = {_SERVICE_STATE}")
    return journal


def _clear(journal: Journal, names: tuple[str, ...]) -> None:
    holds = [hold for hold in journal.holds().all if hold.kind != Kind.PAUSED]
    known = {hold.subject for hold in holds} | {"all", "breaker"}
    for name in names:
        if name not in known or not name:
            cure = did_you_mean(name, known, "`moacs status` lists the holds.")
            raise InputError(f"Nothing is held for {name!r}. {cure}")
    chosen = [hold for hold in holds if {"all", hold.subject or hold.kind.value} & set(names)]
    journal.note_action("clear", ", ".join(names)[:255])
    journal.release(chosen)
    log.info("Cleared", holds=len(chosen))
