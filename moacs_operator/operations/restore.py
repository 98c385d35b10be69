"""`moacs restore`: undo everything that moacs changed on hosts."""

from contextlib import suppress

from adapters.text import some
from moacs_operator.execution.acting.actor import Actor
from moacs_operator.execution.acting.recovery import adopt_migrations
from moacs_operator.execution.acting.waking import wake_hosts
from moacs_operator.execution.cycle_record import Cycle, into_outcome
from moacs_operator.execution.outcome import Outcome
from moacs_operator.journal.database import JournalError
from moacs_operator.journal.event_kinds import Event, EventKind
from moacs_operator.operations.requests.wake import IS_DOWN

_MODE = "restore"


def restore(actor: Actor, user: str = "") -> Cycle:
    """Needs no journal: a full disk or a dead database may be why it is called."""
    journal, cycle = actor.journal, Cycle()
    actor.backlog.write(lambda: journal.begin_cycle(cycle.id, _MODE))
    actor.events.emit(Event(EventKind.COMMAND, code=_MODE, user=user, cycle=cycle.id))
    with into_outcome(cycle):
        _put_back(actor, cycle.outcome)
        with suppress(JournalError):  # there may be no later cycle to confirm a cold migration
            if any(move.kind == "cold" for move in journal.open_moves().values()):
                adopt_migrations(actor, cycle.id, cycle.outcome)
    actor.backlog.write(lambda: cycle.finish(journal))
    actor.events.emit(cycle.ending(_MODE))
    if not actor.backlog.flush():
        cycle.outcome.notes.append(
            "The journal cannot be written, so it has no record of this restore."
        )
    return cycle


def _put_back(actor: Actor, outcome: Outcome) -> None:
    """Enable every host that moacs disabled, in scope or not, and empty moacs's aggregates."""
    writer, reader = actor.writer, actor.reader
    ours = sorted(name for name, service in reader.services().items() if service.disabled_by_us)
    writer.close_again()
    actor.follow_hosts()  # powers on any that others enabled
    wake_hosts(actor, dict.fromkeys(ours, "`moacs restore`"), outcome, wait_for=ours)
    hosts = reader.snapshot().hosts
    for host in hosts:  # such as one that was forced down, or is off with no driver to power it on
        if host.name in outcome.woken and not host.up:
            outcome.fail(IS_DOWN.format(host.name))
    if drained := [host.name for host in hosts if host.is_drained]:
        outcome.notes.append(
            f"Drained hosts stay disabled until you run `moacs wake`: {some(drained, 8)}."
        )
    if kept := sorted(actor.hosts.in_maintenance()):
        outcome.notes.append(
            f"Masakari may still have {some(kept, 8)} in maintenance. moacs ends the "
            "maintenance when it sees that a host is enabled. If moacs will not run again, "
            "end the maintenance manually."
        )
    for host in hosts:
        for mark in host.marks:
            if not writer.set_mark(host.name, mark, on=False):
                outcome.fail(f"{host.name} is still in the aggregate {mark}.")
