"""The daemon runs a cycle and a check at the same time, while tenants and people change hosts."""

import random
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from moacs_operator.execution.acting.waking import wake_and_wait
from moacs_operator.execution.states import HostState
from moacs_operator.journal.event_kinds import EventKind
from moacs_operator.policy.cloud.holds import Holds
from moacs_operator.policy.cloud.view import CloudView
from tests.support.campaign import Refereed
from tests.support.clouds import OURS, cloud, host, server, spread
from tests.support.rig import Rig, fill


class Shared(Rig):
    """The fake cloud serves one call at a time, and lets the other thread in after each."""

    def __init__(self, *args, **sections):
        self.one_call = threading.RLock()
        super().__init__(*args, model=Refereed, **sections)

    def tap(self, name, call, args):
        if hasattr(self.cloud, name):
            with self.one_call:
                result = call()
        else:
            result = call()
        time.sleep(0)
        return result


@pytest.fixture
def frequent_switches():
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(before)


def change_the_cloud(rig, rng, turn):
    fake = rig.cloud
    with rig.one_call:
        if turn % 3 == 1:  # a rush, which needs the hosts that are off
            for number in range(30):
                new = server(f"new{turn}-{number}", "", 2)
                if hosts := [name for name in fake.hosts if fake.accepts(new, name)]:
                    fake.add_server(server(new.id, rng.choice(hosts), 2))
        elif turn % 3 == 2:
            for id_ in rng.sample(sorted(fake.servers), len(fake.servers) * 3 // 4):
                fake.delete_server(id_)
        if turn and (on := sorted(rig.disabled - fake.powered_off)):
            fake.change_host(rng.choice(on), enabled=True, disabled_reason=None)


@pytest.mark.parametrize("seed", range(2))
def test_a_cycle_and_a_check_in_two_threads_keep_every_promise(seed, frequent_switches):
    rig = Shared(
        cloud(*spread(3, 2, 2, 1, 1, 1, 0, 0)),
        power={"driver": "ironic", "off_delay_minutes": 1},
        reserve={"sleep_delay_minutes": 1},
        budget={"host_cooldown_hours": 0, "server_cooldown_hours": 0},
    )
    rng, is_over, events, checks = random.Random(seed), threading.Event(), [], Counter()
    rig.journal.events.subscribe(events.append)

    def check_again_and_again():
        while not is_over.wait(0.001):
            checks["during a migration"] += bool(rig.journal.open_moves())
            rig.reserve_check.check()
            checks["all"] += 1

    with ThreadPoolExecutor(1) as pool:
        checking = pool.submit(check_again_and_again)
        try:
            for turn in range(6):
                change_the_cloud(rig, rng, turn)
                assert rig.run().errors == []
                for _ in range(12):  # only this thread lets time pass, and a check sees each step
                    rig.clock.sleep(30)
                    seen = checks["all"]
                    while checks["all"] == seen and not checking.done():
                        time.sleep(0.001)
        finally:
            is_over.set()
        checking.result()
    rig.wait(10)

    assert rig.cloud.violations == []
    assert (
        min(checks["during a migration"], len(rig.sent("turn_off")), len(rig.sent("turn_on"))) > 0
    )
    assert rig.journal.hosts().keys() == rig.disabled
    assert {h for h, r in rig.journal.hosts().items() if r.state == "off"} == rig.cloud.powered_off
    for name in rig.cloud.hosts:  # no host is switched twice in the same direction
        calls = [call[0] for call in rig.cloud.writes if call[1:] == (name,)]
        switches = [call for call in calls if call in ("turn_off", "turn_on")]
        assert switches == (["turn_off", "turn_on"] * len(switches))[: len(switches)]
    back = sorted((event.subject,) for event in events if event.kind == EventKind.HOST_BACK)
    assert back == sorted(rig.sent("enable"))


def in_another_thread(work):
    """Gives it a moment to end. It is still running afterwards if it waits for a lock."""
    (thread := threading.Thread(target=work)).start()
    thread.join(0.2)
    return thread


def test_a_check_does_not_act_on_services_that_a_cycle_has_changed_since_it_read_them():
    rig, threads = Rig(cloud(*spread(1, 0), host("z", **OURS))), []
    rig.reserve_check.check()

    def enable():
        wake_and_wait(rig.actor, {"z": "the plan needs it"}, wait_for=["z"])

    rig.after("services", lambda: threads.append(in_another_thread(enable)))
    rig.reserve_check.check()
    threads[0].join()
    assert (rig.disabled, rig.journal.hosts()) == (set(), {})


def test_a_check_goes_by_one_snapshot_though_a_cycle_learns_another_meanwhile():
    rig = Rig(cloud(*spread(1, 0), host("z", **OURS)))
    rig.reserve_check.check()
    fill(rig)
    other = CloudView(cloud(*spread(1)), rig.config)
    room_of, tracker = rig.actor.tracker.now, rig.actor.tracker

    def learn_just_after(*args, **named):
        now = room_of(*args, **named)
        in_another_thread(lambda: tracker.learn(other)).join()
        return now

    tracker.now = learn_just_after
    rig.reserve_check.check()
    assert rig.sent("enable") == [("z",)]


def test_what_the_tracker_returns_is_a_copy():
    rig = Rig(cloud(*spread(1, 0)))
    tracker = rig.actor.tracker
    tracker.learn_if_old()
    before = tracker.now(Holds())
    tracker.note_move("a1", "b")
    tracker.note_disabled("a")
    after = tracker.as_last_read(Holds())
    assert [(now.is_empty("a"), now.services["a"].enabled) for now in (before, after)] == [
        (False, True),
        (True, False),
    ]


def test_a_slow_snapshot_of_a_check_does_not_replace_the_newer_one_of_a_cycle():
    rig = Rig(cloud(*spread(1, 0)))
    tracker, newer = rig.actor.tracker, CloudView(cloud(*spread(1, 0, 0)), rig.config)
    rig.after("snapshot", lambda: in_another_thread(lambda: tracker.learn(newer)).join())
    tracker.learn_if_old()
    assert tracker.hosts_in_scope() == set("abc")


def test_a_change_of_a_host_is_not_lost_while_another_thread_reads_the_journal():
    rig, threads = Rig(cloud(*spread(1, 0))), []
    records = rig.actor.records

    def disable():
        threads.append(in_another_thread(lambda: records.set("b", HostState.DISABLED)))

    rig.after("hosts", disable)
    records.recall()
    threads[0].join()
    assert records.state("b") == HostState.DISABLED
