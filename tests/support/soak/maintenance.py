"""A soak run in which the operator also rolls all hosts and books room, beside the daemon."""

from contextlib import suppress
from dataclasses import replace
from types import SimpleNamespace

import msgspec

from adapters.errors import MoacsError
from moacs_operator.journal.requests import Step
from moacs_operator.operations.control import clear
from moacs_operator.operations.requests.serving import Result
from moacs_operator.operations.requests.submit import lodge
from moacs_operator.operations.unfinished import unfinished
from moacs_operator.policy.cloud.holds import Kind
from moacs_operator.policy.maintenance.waves import is_rolling
from moacs_operator.runtime.control import Control
from tests.support.maintenance import Patching, book_room, fitting, roll
from tests.support.over_time import HOUR, MINUTE
from tests.support.rig import Crash
from tests.support.soak.run import DAY, Soak

SIZE = "8x32768"


class MaintenanceSoak(Soak):
    def __init__(self, seed):
        super().__init__(seed)
        self._command, self._is_rolling = Patching(self), False
        self._later(self.rng.uniform(0, 4 * DAY), self._book)

    def live(self):
        self._run_until(self._began + self.rng.uniform(HOUR, 3 * DAY))
        for _ in range(8):  # the operator repeats the command
            with suppress(Crash, MoacsError):
                if self._roll():
                    break
            self._is_rolling = False
            self._run_until(self.clock.now() + self.rng.choice([MINUTE, 3 * HOUR]))
        self._is_rolling = False
        clear(self.journal, [each.id for each in unfinished(self.journal) if each.steps], "ada")
        self._later(
            max(0, self._began + 5 * DAY + 3 * HOUR - self.clock.now()), self._wake_the_drained
        )
        super().live()
        assert (self._command.harm, unfinished(self.journal)) == ([], [])

    def _roll(self):
        """In a process of its own, which is often killed."""
        self._is_rolling, self._drained_at = True, [*self._drained_at, self.clock.now()]
        process = SimpleNamespace(context=replace(self.context, control=Control()))

        def start(name):
            command = self._command(name)
            return SimpleNamespace(process=command.process, poll=lambda: self._poll(name, command))

        at_once = self.rng.randint(1, 3)
        report = roll(
            process, start, *self._hosts, at_once=at_once, asking=self._asking, partial=True
        )
        done = {name for name, step in report.hosts.items() if step == Step.DONE}
        assert done <= set(self._command.patched), f"{done} are called done"
        self.seen["host rolled"] = len(done)
        return not report.outcome.errors

    def _asking(self, request, keep_alive):
        self._asked[request.id] = request
        self._drained_at.append(self.clock.now())
        self.cloud.asked_to_wake |= set(request.hosts) if request.action == "wake" else set()
        lodge(self.context, request)
        if self.rng.random() < 0.2:
            self._crash()
        while not (result := self.journal.requests.result(request.id)):
            self._daemon_runs()
            keep_alive()
        self._may_be_killed()
        return msgspec.json.decode(result, type=Result)

    def _poll(self, name, command):
        if name in self._command.running:
            self._daemon_runs()
            return None
        return command.poll()

    def _daemon_runs(self):
        self._may_be_killed()
        self._later(30, lambda: None)  # so that the daemon's loop does not skip ahead
        self._active_at = self.clock.now()
        self._run_until(self.clock.now() + 1)

    def _may_be_killed(self):
        if self.rng.random() < 0.02:
            self.seen["roll killed"] += 1
            raise Crash

    def _wake_the_drained(self):
        """An operator who wakes a host while its command runs has only themselves to blame."""
        hosts = self.cloud.hosts
        if self._is_rolling or self._command.running:
            self._later(HOUR, self._wake_the_drained)
        elif any(hosts[name].is_drained for name in self._hosts):
            self.seen["roll given up"] += any(is_rolling(h.disabled_reason) for h in hosts.values())
            super()._wake_the_drained()

    def _book(self):
        count = fitting(self.cloud, SIZE) + 2
        with suppress(AssertionError, MoacsError):  # it is refused, or the cloud does not answer
            request = book_room(self, SIZE, count, in_hours=2, for_hours=3)
            self._asked[request.id], offset = request, self.journal.clock.offset
            self._crash()
            for minutes in range(0, 330, 5):
                self._later(minutes * MINUTE, lambda: None)
            self._later(3 * HOUR, lambda: self._check_room(count, offset))

    def _check_room(self, count, offset):
        """Unless something has just changed, the room is there, or an alarm says that it is not."""
        now = self.clock.now()
        is_calm = not any(at > now - HOUR for at in self._demand_changes)
        if is_calm and offset == self.journal.clock.offset and not self._is_rolling:
            is_told = (
                self.journal.holds(Kind.MISSING_ROOM).all or self.daemon.jobs.health.problems()
            )
            self.seen["room kept"] += (is_kept := fitting(self.cloud, SIZE) >= count)
            if not (is_kept or is_told):
                self._wrong_answers.append("the room is missing, and there is no alarm")


def run_maintenance_soak(seed):
    soak = MaintenanceSoak(seed)
    soak.live()
    return soak.seen
