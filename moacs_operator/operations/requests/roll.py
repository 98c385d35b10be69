"""`moacs roll`: empty each host, run the operator's command for it, and enable it again.

This runs in the operator's process. It asks the holder of the lock for a drain and for a wake, and
holds no lock between them. So a daemon runs its cycles meanwhile, and never sees the command.
"""

from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Protocol

import structlog
from msgspec import Struct

from adapters.errors import Interrupted, MoacsError, brief
from adapters.text import count, some
from moacs_operator.execution.context import ReadContext
from moacs_operator.execution.migration.precheck import as_planned
from moacs_operator.execution.outcome import Outcome
from moacs_operator.journal import processes
from moacs_operator.journal.event_kinds import Event, EventKind
from moacs_operator.journal.requests import BEGUN_STEPS, UNPATCHED_STEPS, Request, Step
from moacs_operator.operations.requests.drain_plan import options_of, plan_drain
from moacs_operator.operations.requests.roll_health import await_health
from moacs_operator.operations.requests.roll_preview import RollReport, Wave, notes_on_start
from moacs_operator.operations.requests.roll_record import RollRecord
from moacs_operator.operations.requests.serving import Result
from moacs_operator.policy.cloud.holds import Kind, why_held
from moacs_operator.policy.maintenance.waves import (
    ROLLING,
    SKIP_BLOCKED,
    grow,
    in_order,
    is_rolling,
    why_blocked,
)
from moacs_operator.policy.rules.rulebook import Rules

log = structlog.get_logger()

_LOOK_SECONDS, _LOOK_AT_COMMANDS_SECONDS = 2, 0.2


class Command(Protocol):
    """The operator's command for one host, once it has started."""

    @property
    def process(self) -> str: ...

    def poll(self) -> int | None:
        """Its exit status, or None while it runs."""


class Tools(Struct, frozen=True):
    start: Callable[[str], Command]
    ask: Callable[[Request, Callable[[], None]], Result]  # it calls the function while it waits
    process: str


def roll(
    context: ReadContext, request: Request, tools: Tools, *, at_once: int, restart: bool
) -> RollReport:
    record = RollRecord(context, request, tools.process, restart=restart)
    report = RollReport(outcome=Outcome(notes=notes_on_start(record.rolling)))
    for note in report.outcome.notes:
        log.warning(note)
    outcome = report.outcome
    try:
        _Roll(context, request, tools, record, report, at_once).run()
    except Interrupted as error:
        outcome.fail(f"The roll stopped: {error}.")
    except MoacsError as error:
        outcome.fail(str(error))
    report.hosts = record.rolling.steps
    for lines in report.blocked.values():
        outcome.status, outcome.errors = "failed", [*outcome.errors, *lines]
    if report.blocked and not request.partial:
        outcome.fail(SKIP_BLOCKED)
    if begun := record.hosts_at(*BEGUN_STEPS):
        outcome.fail(
            f"The roll has not finished with {some(begun, 5)}. To continue, run "
            "the same command again."
        )
    cause = brief(outcome.errors[0], 500) if outcome.errors else ""
    done = f"{len(record.hosts_at(Step.DONE))} of {count(len(request.hosts), 'host')} finished."
    text = f"{done} {cause}".strip()
    context.events.emit(
        Event(EventKind.ROLL_ENDED, request.short_id, text, outcome.status, request.user)
    )
    with suppress(MoacsError):
        record.close(cause)
    return report


class _Roll:
    def __init__(
        self,
        context: ReadContext,
        request: Request,
        tools: Tools,
        record: RollRecord,
        report: RollReport,
        at_once: int,
    ) -> None:
        self._context, self._request, self._tools = context, request, tools
        self._record, self._report, self._outcome = record, report, report.outcome
        self._at_once = at_once

    def run(self) -> None:
        record = self._record
        self._await_earlier_commands()
        self._bring_back(record.hosts_at(Step.RETURNING))
        while not self._outcome.errors and self._left():
            self._require_no_halt()
            wave = self._next_wave()
            if self._report.blocked and not self._request.partial:
                return
            if wave and self._empty(wave):
                self._run_commands(wave)
                self._bring_back(record.hosts_at(Step.RETURNING))

    def _left(self) -> list[str]:
        return [h for h in self._record.hosts_at(*UNPATCHED_STEPS) if h not in self._report.blocked]

    def _next_wave(self) -> list[str]:
        context, blocked = self._context, self._report.blocked
        snapshot = as_planned(context.read(), ())
        cloud = context.view_of(snapshot)
        blocked |= why_blocked(Rules(cloud, options_of(self._drain_of([]))), self._left())
        if not (left := in_order(cloud, self._left())) or (blocked and not self._request.partial):
            return []
        self._record.rest_consolidation_near(list({cloud.reserves.of[h]: h for h in left}.values()))
        if self._at_once == 1 and not self._request.partial:
            return left[:1]  # its drain makes the plan
        first = plan_drain(context, snapshot, cloud.holds, self._drain_of(left[:1]))
        if first.blockers:
            blocked[left[0]] = first.blockers
            return []
        return sorted(grow(first.drain, left[1:], self._at_once).after.rules.options.draining)

    def _drain_of(self, hosts: Collection[str], *, partial: bool = False) -> Request:
        request = self._request
        return Request(
            action="drain",
            hosts=tuple(hosts),
            reason=ROLLING,
            partial=partial,
            also_move=request.also_move,
            ignores_load_targets=request.ignores_load_targets,
            user=request.user,
            of_roll=True,
            later=tuple(h for h in self._record.hosts_at(*UNPATCHED_STEPS) if h not in hosts),
        )

    def _empty(self, wave: list[str]) -> bool:
        context, before = self._context, self._context.reader.services()
        self._record.set(wave, Step.EMPTYING)
        result = self._ask(self._drain_of(wave))
        self._report.waves.append(Wave(hosts=tuple(wave), migrations=len(result.moved)))
        if result.status != "done":
            # A host that an earlier run has begun may be half patched.
            begun = [h for h in wave if h in before and is_rolling(before[h].disabled_reason)]
            self._give_back(wave, but_for=begun)
            return False
        were_out = [host for host in wave if host not in before or not before[host].enabled]
        for fault in await_health(context, were_out, self._wait, is_after=False).values():
            self._outcome.fail(f"{fault}. The command was not run.")
        return not self._outcome.errors

    def _give_back(self, wave: list[str], but_for: Collection[str]) -> None:
        """After a failed drain, only the hosts that it could not empty stay disabled."""
        services = self._context.reader.services()
        untouched = [host for host in wave if host in services and services[host].enabled]
        self._record.set(untouched, Step.PENDING)
        ours = [h for h in wave if h in services and is_rolling(services[h].disabled_reason)]
        empty = [host for host in ours if services[host].up and self._context.is_empty(host)]
        back = [host for host in empty if host not in but_for]
        if back and empty != ours and not self._context.control.stop_reason:
            self._record.set(self._wake(back), Step.PENDING)

    def _run_commands(self, wave: list[str]) -> None:
        """Commands that have started are always waited for, also after a signal."""
        running: dict[str, Command] = {}
        try:
            for host in wave:
                self._require_no_halt()
                self._require_out_of_service(host)
                self._record.set([host], Step.RUNNING)
                running[host] = self._tools.start(host)
                self._record.note_command(host, running[host].process)
        except MoacsError as error:
            self._outcome.fail(f"The command was not run for {host}: {str(error).rstrip('.')}.")
        while any(command.poll() is None for command in running.values()):
            self._context.clock.sleep(_LOOK_AT_COMMANDS_SECONDS)
            with suppress(MoacsError):
                self._record.keep_alive()
        self._record.set(
            [h for h, command in running.items() if command.poll() == 0], Step.RETURNING
        )
        for host, command in running.items():
            if status := command.poll():
                how = (
                    f"was ended by signal {-status}"
                    if status < 0
                    else f"exited with status {status}"
                )
                self._outcome.fail(f"The command for {host} {how}. The host stays disabled.")
        for host in running:
            if (service := self._context.reader.service(host)) and service.enabled:
                self._outcome.fail(
                    f"Someone enabled {host} while its command ran. Check the servers on it."
                )

    def _bring_back(self, hosts: list[str]) -> None:
        # After an interrupted wake, moacs may have powered such a host off again.
        handed_back = {
            h for h, each in self._context.reader.services().items() if each.disabled_by_us
        }
        awaited = [host for host in hosts if host not in handed_back]
        faults = await_health(self._context, awaited, self._wait, is_after=True)
        for fault in faults.values():
            self._outcome.fail(f"{fault}. The host stays disabled.")
        services, ours = self._context.reader.services(), []
        for host in (host for host in hosts if host not in faults):
            service = services.get(host)
            # A host is enabled, or disabled by moacs, if an earlier wake of it was interrupted.
            if (
                not service
                or service.enabled
                or service.disabled_by_us
                or is_rolling(service.disabled_reason)
            ):
                ours.append(host)
            else:
                reason = service.disabled_reason or "no reason given"
                self._outcome.notes.append(
                    f"{host} stays disabled, because the roll did not disable it ({reason})."
                )
                self._record.set([host], Step.DONE)
        woken = self._wake(ours) if ours else []
        self._record.set(woken, Step.DONE)
        if (
            failed := [h for h in ours if h not in woken]
        ) and not self._context.control.stop_reason:
            self._ask(self._drain_of(failed, partial=True))  # such as when libvirt does not answer

    def _wake(self, hosts: list[str]) -> list[str]:
        """Returns the hosts that take servers again."""
        request = Request(action="wake", hosts=tuple(hosts), user=self._request.user, of_roll=True)
        result = self._ask(request)
        return hosts if result.status == "done" else result.woken

    def _ask(self, request: Request) -> Outcome:
        result, outcome = self._tools.ask(request, self._record.keep_alive).outcome, self._outcome
        outcome.add(result)
        outcome.notes += [note for note in result.notes if note not in outcome.notes]
        for error in result.errors or (
            [] if result.status == "done" else ["The roll was stopped."]
        ):
            outcome.fail(error)
        return result

    def _await_earlier_commands(self) -> None:
        """A roll that was killed leaves its command running. Two must not run for one host."""
        for host, process in self._record.rolling.commands.items():
            if processes.is_running(process):
                log.info(
                    f"Waiting for the earlier command for {host}, {processes.describe(process)}."
                )
            while processes.is_running(process):
                self._wait()

    def _require_out_of_service(self, host: str) -> None:
        context = self._context
        service, lost = context.reader.service(host), context.journal.holds(Kind.PORTS_DOWN).all
        if not service or service.enabled or service.disabled_by_us:
            raise MoacsError("someone has ended its drain")
        if not context.is_empty(host):
            raise MoacsError("it has a server or an allocation again")
        if server := next((hold.subject for hold in lost if hold.other == host), None):
            raise MoacsError(f"server {server} has lost its network, and may return to this host")

    def _require_no_halt(self) -> None:
        context = self._context
        if why := context.control.stop_reason or why_held(context.journal.holds()):
            raise Interrupted(why)

    def _wait(self) -> None:
        if why := self._context.control.stop_reason:
            raise Interrupted(why)
        self._context.clock.sleep(_LOOK_SECONDS)
        self._record.keep_alive()
