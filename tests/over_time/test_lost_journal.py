"""The daemon outlives its journal file, a record that cannot be stored, and its own settings."""

import errno
import shutil

from adapters.fake.cloud import FakeCloud
from moacs_operator.execution.acting.waking import wake_and_wait
from moacs_operator.journal.database import Database
from moacs_operator.journal.event_kinds import Event, EventKind
from moacs_operator.journal.store import Journal
from moacs_operator.policy.cloud.holds import Hold, Kind
from tests.support.clouds import OURS, cloud, host, spread
from tests.support.rig import Rig, fill


class SlowShutdown(FakeCloud):
    def turn_off(self, host):
        self._write("turn_off", host)
        self.after(90, lambda: self._go_off(host))

    def _go_off(self, host):
        self.powered_off.add(host)
        self.off_since.setdefault(host, self._time)


def with_an_idle_host(folder):
    power = {"driver": "ironic", "off_delay_minutes": 2}
    rig = Rig(cloud(*spread(3, 0), host("z", **OURS)), model=SlowShutdown, power=power)
    rig.journal = Journal(Database(folder / "journal.sqlite"), rig.clock)
    rig.restart()
    rig.wait(1)
    rig.clock.sleep(120)
    return rig


def test_a_host_that_is_shutting_down_is_remembered_when_the_journal_vanishes(
    tmp_path, monkeypatch
):
    def refuse(_):
        raise OSError(errno.EROFS, "Read-only file system")

    rig = with_an_idle_host(tmp_path / "state")
    rig.wait(0.5)
    shutil.rmtree(tmp_path / "state")
    monkeypatch.setattr("moacs_operator.journal.database.create", refuse)
    fill(rig)
    rig.wait(12)
    switches = [
        call[0] for call in rig.cloud.writes if call[0] in ("turn_off", "turn_on", "enable")
    ]
    assert switches == ["turn_off", "turn_on", "enable"]


def test_a_pause_is_seen_after_the_journal_was_deleted(tmp_path):
    rig = with_an_idle_host(tmp_path)
    (tmp_path / "journal.sqlite").unlink()
    assert not rig.writer.why_halt()
    Journal(Database(tmp_path / "journal.sqlite"), rig.clock).hold(Hold(Kind.PAUSED))
    assert "paused" in rig.writer.why_halt()


def test_a_cycle_from_before_a_reload_does_not_enable_a_host_that_is_shutting_down(tmp_path):
    rig = with_an_idle_host(tmp_path)
    old = rig.actor
    rig.restart()
    old.control.stop_reason = "the configuration was reloaded"
    old.hosts.retire(rig.actor.hosts)
    rig.reserve_check.check()
    wake_and_wait(old, {"z": "the plan needs it"}, wait_for=["z"])
    assert (rig.sent("turn_off"), rig.sent("enable")) == ([("z",)], [])


def test_no_record_that_cannot_be_stored_holds_back_the_later_records():
    journal = Rig(cloud()).journal
    journal.backlog.write(lambda: 1 / 0)
    journal.events.emit(Event(EventKind.HOST_BACK, "a\udcff", "b\udcff", user="c\udcff"))
    assert [event.subject for event in journal.events.after(0)[0]] == ["a?"]
