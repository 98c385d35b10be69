"""Migrations: their order, their limits, and what happens when one goes wrong."""

import pytest

from adapters.errors import Forbidden, Unavailable, Unclear
from adapters.fake.cloud import FakeCloud, Fault
from moacs_operator.policy.cloud.holds import Kind
from tests.support.clouds import BARE, THEIRS, cloud, group, host, plan_of, server, spread
from tests.support.rig import Rig


class Watched(FakeCloud):
    """Notes which migrations are in the air as each is sent."""

    def __init__(self, *args):
        super().__init__(*args)
        self.airborne, self.times, self._targets = [], {}, {}

    def migrate(self, server, destination):
        request = super().migrate(server, destination)
        self.times[server], self._targets[server] = self.clock.now(), destination
        flying = [s for s in self.servers.values() if s.task]
        self.airborne.append([(s.host, self._targets[s.id]) for s in flying])
        return request


def test_a_cycle_packs_the_cloud_and_a_second_changes_nothing():
    rig = Rig(cloud(*spread(1, 2, 3, 1)), BARE)
    outcome = rig.run()
    assert (outcome.status, len(outcome.moved), rig.disabled) == ("done", 4, {"a", "b", "d"})
    assert not any(host.marks for host in rig.cloud.hosts.values())
    rig.cloud.writes.clear()
    assert rig.run().status == "done"
    assert rig.cloud.writes == []


def test_the_limits_hold_in_total_for_each_source_and_for_each_destination():
    limits = {"concurrent": 3, "per_source": 1, "per_destination": 2}
    rig = Rig(cloud(*spread(*[2] * 12)), BARE, model=Watched, migration=limits)
    assert len(rig.run().disabled) == 9
    assert max(map(len, rig.cloud.airborne)) == 3
    for flying in rig.cloud.airborne:
        sources, targets = zip(*flying, strict=True)
        assert len(set(sources)) == len(sources)
        assert max(map(targets.count, targets)) <= 2


def test_hosts_are_finished_one_after_another():
    rig = Rig(cloud(*spread(2, 2, 2, 2)), BARE, migration={"concurrent": 1})
    rig.run()
    order = [call[0] for call in rig.cloud.writes if call[0] in ("migrate", "disable")]
    assert order == ["disable", "migrate", "migrate", "disable"] * 3


def test_a_free_slot_is_refilled_without_waiting_for_a_batch():
    rig = Rig(cloud(*spread(1, 1, 1, 4)), BARE, model=Watched, migration={"concurrent": 2})
    rig.cloud.migrate_seconds = lambda s: 200 if s.id == "a1" else 10
    rig.apply(plan_of(("a1", "d"), ("b1", "d"), ("c1", "d"), released=("a", "b", "c")))
    assert rig.cloud.times["c1"] - rig.cloud.times["b1"] < 13


def test_one_member_of_a_group_moves_at_a_time():
    rig = Rig(cloud(*spread(1, 1, 3, 3), group("anti-affinity", "a1", "b1")), BARE, model=Watched)
    assert rig.apply(plan_of(("a1", "c"), ("b1", "d"), released=("a", "b"))).status == "done"
    assert [len(flying) for flying in rig.cloud.airborne] == [1, 1]


def test_a_deleted_server_is_skipped_and_the_drain_goes_on():
    rig = Rig(cloud(*spread(3, 4)), BARE)
    rig.after("migrate", lambda: rig.cloud.delete_server("a2"))
    outcome = rig.apply(plan_of(("a1", "b"), ("a2", "b"), ("a3", "b")))
    assert rig.sent("migrate") == [("a1", "b"), ("a3", "b")]
    assert (outcome.status, rig.disabled) == ("done", {"a"})


@pytest.mark.parametrize(
    "change",
    [
        lambda fake: fake.add_server(server("new", "b", 8)),
        lambda fake: fake.change_host("b", **THEIRS),
        lambda fake: fake.change_host("b", up=False),
        lambda fake: fake.change_host("b", aggregates=("licensed",)),
    ],
)
def test_the_destination_is_read_again_before_each_move(change):
    rig = Rig(cloud(*spread(1, 4, 3)), BARE)
    rig.after("mark", lambda: change(rig.cloud))
    assert rig.apply(plan_of(("a1", "b"))).status == "done"
    assert rig.sent("migrate") == [("a1", "c")]


def test_a_server_that_is_locked_after_planning_is_not_moved():
    rig = Rig(cloud(*spread(1, 4)), BARE)
    rig.after("mark", lambda: rig.cloud.change_server("a1", locked=True))
    assert "a1 is locked" in rig.run().errors[0]
    assert (rig.sent("migrate"), rig.disabled) == ([], set())


def test_a_failed_move_is_retried_with_backoff_and_then_sent_elsewhere():
    rig = Rig(cloud(*spread(1, 4, 3)), BARE, migration={"retry_seconds": 100})
    rig.cloud.faults["a1"] = Fault("rollback", destination="b")
    began = rig.clock.now()
    outcome = rig.apply(plan_of(("a1", "b")))
    assert rig.sent("migrate") == [("a1", "b"), ("a1", "b"), ("a1", "c")]
    assert rig.clock.now() - began > 100 + 200
    assert (outcome.status, len(outcome.failed_attempts)) == ("done", 2)


def test_the_next_plan_avoids_a_pair_that_nova_refused():
    rig = Rig(cloud(*spread(1, 7)), BARE)
    rig.cloud.faults["a1"] = Fault("precheck")
    rig.cloud.change_server("b1", locked=True)
    assert "Nova refused the migration: Migration pre-check" in rig.run().errors[0]
    assert rig.run().status == "done"
    assert len(rig.sent("migrate")) == 1
    rig.clock.sleep(25 * 3600)
    rig.run()
    assert len(rig.sent("migrate")) == 2


def test_the_next_plan_avoids_a_server_that_keeps_failing():
    rig = Rig(cloud(*spread(1, 2)), BARE)
    rig.cloud.faults["a1"] = Fault("rollback")
    rig.run()
    assert rig.held(Kind.FAILING_SERVER) == {"a1"}
    assert rig.run().disabled == ["b"]


def test_a_failure_is_seen_in_one_poll():
    rig = Rig(cloud(*spread(1, 2)), BARE, migration={"attempts": 1})
    rig.cloud.faults["a1"] = Fault("rollback")
    began = rig.clock.now()
    assert rig.run().status == "failed"
    assert rig.clock.now() - began <= 11


def test_a_stuck_move_is_aborted_at_its_deadline_and_ends_before_the_retry():
    deadline = {"deadline_seconds": 100, "deadline_seconds_per_gb": 50}
    rig = Rig(cloud(*spread(1, 2)), BARE, migration=deadline)
    rig.cloud.faults["a1"] = Fault("stuck", times=1)
    began, aborted = rig.clock.now(), []
    rig.after("abort", lambda: aborted.append(rig.clock.now() - began))
    outcome = rig.run()
    assert 200 < aborted[0] <= 202
    assert [record.status for record in rig.cloud.records["a1"]] == ["failed", "completed"]
    assert "deadline" in outcome.failed_attempts[0].detail


def test_a_stuck_move_is_force_completed_by_option():
    rig = Rig(cloud(*spread(1, 2)), BARE, migration={"on_deadline": "force-complete"})
    rig.cloud.faults["a1"] = Fault("stuck")
    assert rig.run().disabled == ["a"]
    assert (rig.sent("force_complete"), rig.sent("abort")) == ([("a1",)], [])


def test_a_paused_servers_move_cannot_be_forced_and_is_aborted():
    rig = Rig(cloud(*spread(1, 2)), BARE, migration={"on_deadline": "force-complete"})
    rig.cloud.change_server("a1", status="PAUSED")
    rig.cloud.faults["a1"] = Fault("stuck", times=1)
    assert (rig.run().disabled, rig.sent("abort")) == (["a"], [("a1",)])


def test_an_earlier_completed_record_is_not_taken_for_the_new_one():
    rig = Rig(cloud(*spread(0, 1, 3)), BARE, migration={"attempts": 1, "poll_seconds": 0.05})
    rig.cloud.migrate("b1", "a")
    rig.clock.sleep(20)
    rig.cloud.faults["b1"] = Fault("rollback")
    assert rig.run().failed_attempts[0].detail == "the migration failed"


def test_a_move_whose_reply_was_lost_is_not_sent_again():
    rig = Rig(cloud(*spread(1, 2)), BARE)
    rig.after("migrate", Unclear("no answer"))
    assert rig.run().disabled == ["a"]
    assert rig.sent("migrate") == [("a1", "b")]


def test_a_move_that_never_arrived_is_sent_again_once_that_is_clear():
    rig = Rig(cloud(*spread(1, 2)), BARE, model=Watched)
    rig.before("migrate", Unclear("no answer"))
    began = rig.clock.now()
    assert rig.run().disabled == ["a"]
    assert rig.cloud.times["a1"] - began > 60


def test_a_disable_whose_reply_was_lost_is_not_sent_again():
    rig = Rig(cloud(*spread(1, 2)), BARE)
    rig.after("disable", Unclear("no answer"))
    assert rig.run().disabled == ["a"]
    assert rig.sent("disable") == [("a",)] * 2, "once before it is emptied, and once after"


def test_an_outage_in_flight_is_waited_out():
    rig = Rig(cloud(*spread(2, 3)), BARE)
    rig.before("whereabouts", Unavailable("503"), times=12)
    assert (rig.run().status, len(rig.sent("migrate")), rig.disabled) == ("done", 2, {"a"})


def test_a_missing_role_is_not_waited_out():
    rig = Rig(cloud(*spread(2, 3)), BARE)
    rig.before("migrations", Forbidden("Nova answered 403."), times=999)
    began = rig.clock.now()
    assert (rig.run().status, rig.clock.now()) == ("failed", began)


def test_a_deadlock_is_carried_out_with_its_hop():
    sizes = {"a1": 2, "b1": 6, "b2": 3, "c1": 5, "c2": 4}
    hosts = host("a", 6), host("b", 10), host("c", 10)
    rig = Rig(cloud(*hosts, *(server(id_, id_[0], size) for id_, size in sizes.items())), BARE)
    outcome = rig.run()
    assert (outcome.status, rig.disabled) == ("done", {"a"})
    assert len({move.server for move in outcome.moved}) == len(outcome.moved) - 1
