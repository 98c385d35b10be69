"""The stored state of a roll, which lets the same command continue it after any interruption."""

from collections.abc import Iterable
from contextlib import suppress

import structlog
from msgspec.structs import replace

from adapters.errors import MoacsError
from adapters.text import some
from moacs_operator.execution.context import ReadContext
from moacs_operator.journal import processes
from moacs_operator.journal.database import JournalError
from moacs_operator.journal.event_kinds import Event, EventKind
from moacs_operator.journal.requests import BEGUN_STEPS, OPEN, Request, Rolling, Step
from moacs_operator.operations.requests.carrying_out import rest_consolidation

log = structlog.get_logger()

_BETWEEN_SIGNS_SECONDS = 30
# With no progress for this long, the finished hosts may lack newer patches. A weekend is shorter.
_STALE_DAYS = 4
_IN_WORDS = {
    Step.EMPTYING: "is emptying",
    Step.RUNNING: "is running its command for",
    Step.RETURNING: "is waiting for the health of",
    Step.DONE: "has finished",
}


def earlier_rolls(context: ReadContext, hosts: Iterable[str]) -> list[tuple[Request, Rolling]]:
    """The unfinished rolls that have any of these hosts."""
    named, stored = set(hosts), context.requests.all(OPEN)
    return [(r, r.rolling) for r in stored if r.rolling and named.intersection(r.rolling.steps)]


def roll_at_work(context: ReadContext, host: str) -> Request | None:
    """The roll that has begun this host, if the roll or its command still runs."""
    for request, rolling in earlier_rolls(context, [host]):
        command, is_begun = rolling.commands.get(host), rolling.steps[host] in BEGUN_STEPS
        if (is_begun and rolling.is_alive(context.clock.now())) or (
            command and processes.is_running(command)
        ):
            return request
    return None


def continued(context: ReadContext, request: Request, *, restart: bool) -> Rolling:
    """The state in which a roll of these hosts would begin."""
    steps, now = dict.fromkeys(request.hosts, Step.PENDING), context.clock.now()
    began = advanced = now
    commands: dict[str, str] = {}
    for _, earlier in earlier_rolls(context, request.hosts):
        commands |= {host: process for host, process in earlier.commands.items() if host in steps}
        if not restart and now < earlier.advanced + _STALE_DAYS * 86_400:
            steps |= {host: step for host, step in earlier.steps.items() if host in steps}
            began, advanced = min(began, earlier.began), min(advanced, earlier.advanced)
    return Rolling(steps=steps, began=began, advanced=advanced, commands=commands)


class RollRecord:
    """Creating it takes the hosts over from earlier rolls. Their other hosts stay with them."""

    def __init__(
        self, context: ReadContext, request: Request, process: str, *, restart: bool
    ) -> None:
        self._context, self._requests, self._request = context, context.requests, request
        earlier, now = earlier_rolls(context, request.hosts), context.clock.now()
        for old, rolling in earlier:
            if rolling.is_alive(now):
                shared = some([host for host in request.hosts if host in rolling.steps], 5)
                raise MoacsError(
                    f"Nothing was changed: roll {old.short_id} is running for {shared}, as "
                    f"{processes.describe(rolling.process)}. Wait for it, or stop it."
                )
        self.rolling = replace(
            continued(context, request, restart=restart), process=process, seen=now
        )
        self._requests.add(replace(request, rolling=self.rolling), OPEN)
        for old, rolling in earlier:
            self._leave_the_rest(old, rolling)
        self._resting: list[str] = []

    def hosts_at(self, *steps: Step) -> list[str]:
        return [host for host, step in self.rolling.steps.items() if step in steps]

    def set(self, hosts: Iterable[str], step: Step) -> None:
        changed = dict.fromkeys(hosts, step)
        progress = {"advanced": self._context.clock.now()} if changed and step == Step.DONE else {}
        self._store(steps=self.rolling.steps | changed, **progress)
        for host in changed if step in _IN_WORDS else ():
            kind = EventKind.HOST_ROLLED if step == Step.DONE else EventKind.ROLL_STEP
            event = Event(kind, host, _IN_WORDS[step], step, self._request.user)
            log.info(self._context.events.emit(event).text)

    def note_command(self, host: str, process: str) -> None:
        self._store(commands=self.rolling.commands | {host: process})

    def rest_consolidation_near(self, hosts: list[str]) -> None:
        self._resting = hosts
        self._store()

    def keep_alive(self) -> None:
        if self._context.clock.now() > self.rolling.seen + _BETWEEN_SIGNS_SECONDS:
            with suppress(JournalError):  # the next step needs the journal, and reports it
                self._store()

    def close(self, cause: str) -> None:
        """A roll that is finished, or has done nothing, leaves no record."""
        request, steps = self._request, set(self.rolling.steps.values())
        self._context.journal.release_of_request(request.id)
        if steps in ({Step.DONE}, {Step.PENDING}):
            self._requests.remove(request.id)
        else:
            stopped = replace(self.rolling, process="", cause=cause)
            self._requests.store(replace(request, rolling=stopped), OPEN)

    def _store(self, **changes: object) -> None:
        rolling = replace(self.rolling, seen=self._context.clock.now(), **changes)
        if not self._requests.store(replace(self._request, rolling=rolling), OPEN):
            raise MoacsError("Someone has cancelled this roll, or has taken it over.")
        self.rolling = rolling
        rest_consolidation(self._context, self._request, self._resting)

    def _leave_the_rest(self, old: Request, rolling: Rolling) -> None:
        """Under a new id, so that the old process stops if it is still running after all."""
        steps = {h: step for h, step in rolling.steps.items() if h not in self.rolling.steps}
        if set(steps.values()) - {Step.DONE}:
            rest = replace(rolling, steps=steps, process="")
            self._requests.add(Request(action=old.action, of_roll=True, rolling=rest), OPEN)
        self._requests.remove(old.id)
        self._context.journal.release_of_request(old.id)
