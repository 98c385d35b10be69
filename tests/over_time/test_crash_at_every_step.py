"""A roll and `make-room`, killed after each write to the cloud or to the journal in turn."""

from contextlib import contextmanager, suppress
from itertools import count

import pytest

from moacs_operator.operations.unfinished import unfinished
from tests.support.campaign import Refereed
from tests.support.clouds import OURS, cloud, host, server
from tests.support.maintenance import Patching, fitting, make_room, roll
from tests.support.over_time import Daemon
from tests.support.rig import Crash, Rig

_WRITES = ("migrate", "disable", "enable", "turn_on", "set_maintenance", "ask_for_report")


class Killed(Rig):
    """Hosts a and b have servers, and z is powered off."""

    def __init__(self, after_writes, servers):
        self._left = None
        guests = (server(f"{h}{n}", h, cpu_used=0.1) for h in "ab" for n in range(servers))
        super().__init__(
            cloud(host("a"), host("b"), host("z", **OURS), *guests),
            model=Refereed,
            run={"dry_run": False, "windows": ("Sun 03:00-03:01",)},
            power={"driver": "ironic"},
            migration={"poll_seconds": 10},
        )
        self.cloud.powered_off.add("z")
        self.cloud.off_since["z"], self.cloud.asked_to_wake = self.cloud.now - 999, set("abz")
        database = self.journal.database
        transaction = database.transaction

        @contextmanager
        def counted():
            with transaction() as connection:
                sqlite = connection.connection.driver_connection
                before = sqlite.total_changes
                yield connection
            if sqlite.total_changes > before:
                self._count()

        database.transaction = counted
        for name in _WRITES:
            self.after(name, self._count, times=9999)
        self._left = after_writes

    def _count(self):
        if self._left is not None:
            self._left -= 1
            if self._left < 0:
                raise Crash  # and again for each write of a `finally`, which kill -9 would not run

    def survives(self, work):
        with suppress(Crash):
            work()
        has_survived, self._left = self._left >= 0, None
        self.restart()
        return has_survived


@pytest.mark.parametrize("with_daemon", [False, True])
def test_a_roll_continues_and_patches_each_host_safely(with_daemon):
    for writes in count():
        rig = Killed(writes, servers=1)
        command = Patching(rig, seconds=60)
        if rig.survives(lambda rig=rig, command=command: roll(rig, command)):
            break
        rig.clock.sleep(90)
        if with_daemon:
            Daemon(rig).run(2)
        if unfinished(rig.journal) or not command.started:
            assert roll(rig, command).outcome.errors == [], writes
        assert (set(command.patched), len(command.patched) <= 4) == (set("abz"), True), writes
        assert (command.harm, rig.cloud.violations, rig.disabled) == ([], [], set()), writes
        assert (rig.cloud.in_maintenance, len(rig.sent("migrate")) <= 3) == (set(), True), writes
    assert writes > 100


def test_the_daemon_finishes_making_room_with_no_repeated_migration():
    size = "12x12288"
    for writes in count():
        rig = Killed(writes, servers=4)
        if rig.survives(lambda rig=rig: make_room(rig, size, 2)):
            break
        Daemon(rig).run(12)
        assert (fitting(rig.cloud, size), rig.cloud.violations) == (2, []), writes
        assert (len(rig.sent("migrate")), unfinished(rig.journal)) == (2, []), writes
    assert writes > 20
