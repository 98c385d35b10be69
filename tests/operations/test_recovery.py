"""Crashes, a lost lock, and a journal that cannot be written."""

import pytest

from adapters.fake.cloud import Fault
from moacs_operator.journal.database import JournalError
from moacs_operator.policy.cloud.holds import Kind
from tests.support.clouds import BARE, OURS, cloud, host, server, spread
from tests.support.rig import Crash, Rig


def crash_and_restart(rig):
    with pytest.raises(Crash):
        rig.run()
    rig.restart()


@pytest.mark.parametrize("disable_first", [False, True])
@pytest.mark.parametrize("call", ["mark", "begin_move", "migrate", "end_move", "disable"])
@pytest.mark.parametrize("when", ["before", "after"])
def test_a_restart_finishes_the_job_with_no_repeated_move(when, call, disable_first):
    rig = Rig(cloud(*spread(2, 4)), BARE, migration={"disable_first": disable_first})
    getattr(rig, when)(call, Crash())
    crash_and_restart(rig)
    assert rig.run().status == "done"
    assert sorted(rig.sent("migrate")) == [("a1", "b"), ("a2", "b")]
    assert (rig.disabled, rig.cloud.hosts["a"].marks) == ({"a"}, ())
    assert [cycle["outcome"] for cycle in rig.journal.history(5)["cycles"]].count(
        "interrupted"
    ) == 1


def test_an_adopted_move_that_ends_in_error_is_quarantined():
    rig = Rig(cloud(*spread(1, 4)), BARE)
    rig.cloud.faults["a1"] = Fault("error")
    rig.after("migrate", Crash())
    crash_and_restart(rig)
    assert rig.run().status == "failed"
    assert rig.held(Kind.HOST_QUARANTINE) == {"a", "b"}


def test_a_host_of_ours_with_a_server_on_it_is_enabled():
    rig = Rig(cloud(host("a", **OURS), server("a1", "a", locked=True)), BARE)
    rig.run()
    assert rig.disabled == set()


@pytest.mark.parametrize("call", ["begin_cycle", "begin_move", "store_write"])
def test_nothing_is_sent_that_the_journal_cannot_record(call):
    steps_before = dict.fromkeys(("publish_marks", "disable_first"), call != "begin_move")
    rig = Rig(cloud(*spread(1, 4)), BARE, migration=steps_before)
    rig.before(call, JournalError("The disk is full."), times=99)
    assert rig.run().errors == ["The disk is full."]
    assert rig.cloud.writes == []


def test_a_move_whose_end_could_not_be_recorded_is_recorded_by_the_next_cycle():
    rig = Rig(cloud(*spread(1, 4)), BARE)
    rig.before("end_move", JournalError("The disk is full."))
    assert rig.run().status == "failed"
    assert [move.server for move in rig.run().moved] == ["a1"]
    assert (rig.journal.open_moves(), len(rig.sent("migrate"))) == ({}, 1)


@pytest.mark.parametrize("call", ["mark", "begin_move", "migrate", "end_move"])
def test_a_daemon_that_loses_its_lock_sends_no_more_writes(call):
    rig, before = Rig(cloud(*spread(2, 4)), BARE), []

    def lose():
        rig.has_lock = False
        before.extend(rig.cloud.writes)

    rig.after(call, lose)
    assert "lock was lost" in rig.run().errors[0]
    assert rig.cloud.writes == before


def test_a_request_to_stop_starts_no_move_and_leaves_a_clean_journal():
    rig = Rig(cloud(*spread(3, 4)), BARE, migration={"disable_first": True})
    rig.after("migrate", lambda: setattr(rig.control, "stop_reason", "SIGTERM"))
    assert rig.run().status == "stopped"
    assert (len(rig.sent("migrate")), rig.journal.open_moves(), rig.disabled) == (1, {}, set())


def test_history_is_pruned_after_the_retention_period():
    rig = Rig(cloud(*spread(1, 4)), BARE, state={"retention_days": 1})
    rig.run()
    rig.clock.sleep(2 * 86_400)
    rig.run()
    history = rig.journal.history(10)
    assert (len(history["cycles"]), history["actions"]) == (1, [])
