"""Live migrations that are slow, that stall, or that never converge."""

import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

from adapters.cloud import CopyProgress
from adapters.errors import Unavailable
from adapters.fake.cloud import Fault
from moacs_operator.execution.migration.convergence import Convergence
from moacs_operator.journal import tables
from moacs_operator.journal.store import Intent
from moacs_operator.operations.status import read_status
from moacs_operator.policy.cloud.holds import Kind
from tests.support.clouds import BARE, cloud, host, server
from tests.support.rig import Rig

MIB, GIB = 2**20, 2**30


def rig_with(fault, size=None, disk_gb=10, **migration):
    """The production lab's guest that does not converge: one pass takes 20 s."""
    hosts = (host(name, **size or {}) for name in "ab")
    guests = server("a1", "a", 1, memory_mb=320, disk_gb=disk_gb), server("b1", "b", locked=True)
    rig = Rig(cloud(*hosts, *guests), BARE, 20, migration=migration)
    rig.cloud.faults["a1"] = Fault(fault)
    return rig


def first_try(rig):
    with rig.journal.reading() as connection:
        return connection.execute(tables.moves.select().order_by("id")).mappings().first()


def seconds_of_first_try(rig):
    first = first_try(rig)
    return first["ended"] - first["started"]


def test_a_copy_that_does_not_converge_is_aborted_early_and_not_tried_again():
    rig = rig_with("busy")
    (failure,) = rig.run().failed_attempts
    assert "its memory changes faster than it is copied" in failure.detail
    assert (80 <= seconds_of_first_try(rig) < 150, rig.where["a1"]) == (True, "a")
    rig.clock.sleep(3600)
    rig.run()
    assert (len(rig.sent("migrate")), rig.held(Kind.FAILING_SERVER)) == (1, {"a1"})


def test_with_force_complete_it_is_completed_early():
    rig = rig_with("busy", on_deadline="force-complete")
    assert (rig.run().disabled, seconds_of_first_try(rig) < 150) == (["a"], True)


@pytest.mark.parametrize("obstacle", ["slow", "turned off", "no figures"])
def test_otherwise_only_the_deadline_ends_it(obstacle):
    rig = rig_with(
        "stuck" if obstacle == "slow" else "busy", stall_seconds=60 * (obstacle != "turned off")
    )
    if obstacle == "no figures":
        rig.before("copy_progress", Unavailable("Nova answered 503."), times=9999)
    assert "passed its deadline" in rig.run().failed_attempts[0].detail
    assert seconds_of_first_try(rig) == pytest.approx(410, abs=3)


def test_status_shows_how_far_a_migration_is_while_it_runs():
    rig, seen = rig_with("busy"), []
    rig.before("abort", lambda: seen.extend(read_status(rig.journal).moves))
    rig.run()
    assert (seen[0]["outcome"], "of 320 MiB of memory remaining" in seen[0]["detail"]) == (
        "running",
        True,
    )


def test_a_disk_on_rbd_adds_nothing_to_the_deadline():
    rig = rig_with("stuck", {"disk_gb": 100, "disk_available_gb": 94})
    rig.cloud.disks.pool_of = dict.fromkeys("ab", "vms")
    rig.run()
    first = first_try(rig)
    assert first["deadline"] - first["started"] == pytest.approx(300 + 30 * 320 / 1024)


@pytest.mark.parametrize(("is_on_rbd", "seconds"), [(True, 310), (False, 410)])
def test_novas_figures_correct_a_deadline_that_took_the_storage_wrongly(is_on_rbd, seconds):
    rig = rig_with("stuck", {"disk_gb": 100, "disk_available_gb": 50 if is_on_rbd else 94})
    rig.cloud.disks.pool_of = dict.fromkeys("ab", "vms") if is_on_rbd else {}
    if is_on_rbd:  # so that both hosts have as much allocated, and nothing shows the pool
        rig.cloud.add_server(server("b2", "b", disk_gb=10))
    rig.run()
    assert seconds_of_first_try(rig) == pytest.approx(seconds, abs=3)


def seconds_until_hopeless(figures):
    rig = Rig(cloud(host("a")))
    began, about = rig.clock.now(), dict.fromkeys(("cycle", "server", "name", "source"), "")
    intent = Intent(
        **about, destination="", purpose="drain", after_record=0, started=began, deadline=began
    )
    copy = Convergence(rig.context, 1, intent)
    for progress in figures:
        rig.cloud.copy_progress = lambda *_, progress=progress: progress
        rig.clock.sleep(5)
        copy.look(1, rig.clock.now())
        if copy.why_hopeless:
            return rig.clock.now() - began
    return None


@given(st.integers(1, 1024), st.integers(20, 3000), st.floats(0, 0.7), st.integers(0, 60))
def test_a_copy_that_converges_is_never_given_up(gib, mib_per_second, dirtied, disk_looks):
    """Each pass leaves `dirtied` of itself for the next. The disk is copied first."""

    def figures():
        yield from (CopyProgress(0, 0, 0, 99 * GIB, (99 - n) * GIB) for n in range(disk_looks))
        whole, sent, step = gib * GIB, 0, 5 * mib_per_second * MIB
        left = this_pass = whole
        while this_pass > step:
            left, sent = left - step, sent + step
            if left <= 0:
                this_pass = int(this_pass * dirtied)
                left = max(1, left + this_pass)
            yield CopyProgress(whole, left, sent)

    assert seconds_until_hopeless(itertools.islice(figures(), 100)) is None


def test_a_copy_that_stands_still_is_given_up():
    assert seconds_until_hopeless([CopyProgress(GIB, 500 * MIB, 524 * MIB)] * 99) == 65


def test_busy_servers_are_not_held_against_their_hosts_and_go_first_next_time():
    guests = [server(f"a{n}", "a", 1, memory_mb=320) for n in range(5)]
    rig = Rig(cloud(host("a"), host("b"), *guests, server("b1", "b", locked=True)), BARE, 20)
    rig.cloud.faults = {f"a{n}": Fault("busy") for n in range(1, 5)}
    rig.ask("drain", "a")
    assert not rig.held(Kind.FAILING_SOURCE) | rig.held(Kind.FAILING_DESTINATION)
    rig.ask("wake", "a")
    rig.cloud.add_server(server("0-calm", "a", 1))
    rig.clock.sleep(25 * 3600)
    assert rig.run().moved == []


@pytest.mark.parametrize(("left_mib", "seconds"), [(70, None), (700, 65)])
def test_a_copy_that_a_longer_pause_would_finish_is_left_to_nova(left_mib, seconds):
    figures = (CopyProgress(2 * GIB, left_mib * MIB, 5 * look * GIB) for look in range(60))
    assert seconds_until_hopeless(figures) == seconds
