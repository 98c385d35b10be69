"""Which hosts keep disks in the same way, by Nova's figures and by `[nova] storage`."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from adapters.openstack.reader import OpenStackReader
from moacs_operator.config.options import Nova
from moacs_operator.policy.cloud.storage import LOCAL, Storage
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.maintenance.advice import blockers_of
from moacs_operator.policy.maintenance.drain import decide_drain
from moacs_operator.policy.rules.plan_options import PlanOptions
from moacs_operator.policy.rules.rulebook import Rules
from moacs_operator.report.bug_report import without_names
from tests.support.clouds import (
    BARE,
    OURS,
    cloud,
    configured,
    decision,
    host,
    moves,
    server,
)
from tests.support.rig import Rig

RBD, OWN = {"disk_gb": 100, "disk_available_gb": 94}, {"disk_gb": 251, "disk_available_gb": 75}


def reporting(*figures, **fields):
    """Hosts h0, h1... from (size, free, allocated)."""
    parts = []
    for number, (size, free, allocated) in enumerate(figures):
        parts.append(host(f"h{number}", disk_gb=size, disk_available_gb=free, **fields))
        parts.append(server(f"s{number}", f"h{number}", disk_gb=allocated))
    return cloud(*parts)


def stores(snapshot, *entries):
    storage = Storage(snapshot, Nova(storage=entries))
    return [storage.of(each.name) for each in snapshot.hosts]


def pair(a=RBD, b=OWN, **mover):
    guests = server("a1", "a", **{"disk_gb": 1} | mover), server("b1", "b", locked=True)
    return cloud(host("a", **a), host("b", **b), *guests)


@pytest.mark.parametrize("status", ["ACTIVE", "SHUTOFF"])
@pytest.mark.parametrize("ends", [(RBD, OWN), (OWN, RBD)])
def test_no_disk_moves_between_rbd_and_local_disks_and_the_setting_is_named(ends, status):
    snapshot, scope = pair(*ends, status=status), {"also_move": ("stopped",)}
    decided = decision(snapshot, scope=scope)
    assert decided.plan.migrations == ()
    drain = decide_drain(
        Rules(CloudView(snapshot, configured(scope=scope)), PlanOptions(draining=frozenset("a")))
    )
    assert drain.plan.migrations == ()
    for said in (decided.plan.notes, decided.find("a").reasons, blockers_of(drain, bool)):
        assert "[nova] storage" in " ".join(said)


@pytest.mark.parametrize(
    ("mover", "is_moved"),
    [
        ({"volume_backed": True, "disk_gb": 0}, True),
        ({"volume_backed": True, "disk_gb": 1}, False),  # swap, or an ephemeral disk
        ({"volume_backed": True, "disk_gb": 0, "config_drive": True}, False),
        ({"disk_gb": 0}, False),  # its flavor leaves the size to the image
    ],
)
@pytest.mark.parametrize("source", [RBD, {"shared_storage": "nfs"}])
def test_only_a_server_with_nothing_but_volumes_leaves_its_hosts_storage(source, mover, is_moved):
    assert bool(decision(pair(source, **mover)).plan.migrations) == is_moved


@pytest.mark.parametrize(
    ("figures", "kinds"),
    [
        ([(100, 94, 1), (100, 94, 2)], "??"),
        ([(100, 94, 40), (100, 94, 0)], "PP"),
        ([(100, 94, 40)], "P"),
        ([(300_000, 81_000, 900), (300_000, 80_970, 4000), (300_000, 81_020, 0)], "PPP"),
        ([(1787, 1600, 80), (1787, 1150, 500), (894, 800, 40), (894, 400, 420)], "LLLL"),
        ([(1787, 1750, 20), (894, -30, 900)], "LL"),
        ([(1787, 1600, 80), (894, 800, 40)], "??"),  # as two pools without replicas would be
        ([(100, 90, 3), (100, 92, 1)], "??"),  # one host has reported since 2 GB were written
        ([(1000, 0, 10), (1000, 0, 300)], "??"),  # a driver that reports nothing
    ],
)
def test_what_the_figures_show(figures, kinds):
    found = stores(reporting(*figures))
    assert "".join("L" if s == LOCAL else "P" if s.is_shared else "?" for s in found) == kinds


@given(
    st.integers(20, 10**6),
    st.floats(0.01, 0.95),
    st.lists(st.tuples(st.integers(0, 5000), st.sampled_from([0, -1])), min_size=1, max_size=8),
)
def test_hosts_of_one_pool_are_never_taken_for_local_nor_parted(size, share, hosts):
    free = max(2, int(size * share))
    found = stores(reporting(*((size, free + rounding, used) for used, rounding in hosts)))
    assert (LOCAL in found, len(set(found))) == (False, 1)


@given(st.lists(st.tuples(st.integers(0, 800), st.integers(60, 63)), min_size=1, max_size=8))
def test_local_disks_of_one_size_need_no_setting_and_are_copied(hosts):
    found = stores(reporting(*((1000, 1000 - used - other, used) for used, other in hosts)))
    assert (len(set(found)), found[0].is_shared) == (1, False)


def test_local_disks_of_different_sizes_need_no_setting_once_the_figures_show_them():
    snapshot = reporting((1787, 1600, 80), (1787, 1450, 200), (894, 800, 40), (894, 700, 120))
    assert len(decision(snapshot).plan.released) == 3


def test_two_pools_of_one_cluster_are_told_apart_by_their_free_space():
    fast, slow = (90_000, 4000), (90_000, 21_000)
    found = stores(reporting((*fast, 100), (*fast, 900), (*slow, 50), (*slow, 2000)))
    assert (found[0] == found[1], found[1] == found[2], found[2] == found[3]) == (True, False, True)


@pytest.mark.parametrize(
    "figures",
    [
        [(90_000, 4000, 40), (90_000, 4200, 200), (90_000, 21_000, 80), (90_000, 21_000, 90)],
        [(10_000, 3000, 40), (10_000, 2700, 300)],
        [(1787, 1600, 80), (1787, 1150, 500), (1787, 500, 10)],
    ],
)
def test_free_space_that_the_servers_do_not_explain_is_a_sign(figures):
    found = stores(reporting(*figures))
    assert (found[0] != found[-1], found[-1] != LOCAL) == (True, True)


@given(st.lists(st.tuples(st.integers(1, 3300), st.integers(0, 2500)), min_size=1, max_size=6))
def test_pools_with_replicas_are_never_taken_for_local_however_old_their_figures(hosts):
    assert LOCAL not in stores(reporting(*((10_000, free, used) for free, used in hosts)))


@given(st.lists(st.tuples(st.integers(0, 600), st.integers(0, 350)), min_size=2, max_size=6))
def test_image_caches_do_not_part_local_disks_of_one_size(hosts):
    found = stores(reporting(*((1000, 1000 - used - cache, used) for used, cache in hosts)))
    assert len(set(found)) == 1


def test_local_disks_stay_known_once_their_empty_hosts_are_off():
    off = host("b", disk_gb=1000, disk_available_gb=900, up=False, **OURS)
    busy = host("a", disk_gb=1000, disk_available_gb=400), server("a1", "a", disk_gb=500)
    assert stores(cloud(*busy, off)) == [LOCAL, LOCAL]


@pytest.mark.parametrize(
    ("now", "entries", "is_moved"),
    [
        ({"disk_available_gb": 4010}, (), True),
        ({}, (), False),  # another pool
        ({"disk_gb": 894, "disk_available_gb": 800}, ("*:ceph",), False),
    ],
)
def test_a_host_that_was_off_is_judged_again_once_it_has_booted(now, entries, is_moved):
    pool = {"disk_gb": 90_000, "disk_available_gb": 4000}
    off = host("z", **OURS | pool | {"disk_available_gb": 21_000})
    snapshot = cloud(host("a", **pool), off, server("a1", "a", disk_gb=10))
    rig = Rig(snapshot, power={"driver": "ironic"}, nova={"storage": entries})
    rig.cloud.disks.pool_of = {"a": "vms", "z": "vms" if is_moved else "other"}
    rig.cloud.turn_off("z")
    rig.clock.sleep(600)
    rig.after("turn_on", lambda: rig.cloud.change_host("z", **now))
    outcome = rig.ask("drain", "a")
    assert (outcome.woken, bool(outcome.moved), rig.cloud.disks.lost) == (["z"], is_moved, set())
    assert is_moved or "[nova] storage" in outcome.errors[0]


def test_on_stein_the_free_space_is_not_trusted(serve):
    fake = serve(reporting((90_000, 87_000, 10)))
    fake.nova.newest = (2, 72)
    assert stores(OpenStackReader(fake.api()).snapshot()) != [LOCAL]


def test_a_mistyped_word_is_not_taken_for_a_pool():
    with pytest.raises(ValueError, match="Write local"):
        Nova(storage=("a:locl",))


def test_a_host_that_takes_only_raw_images_differs_from_one_of_its_size():
    raw, both = ("COMPUTE_IMAGE_TYPE_RAW",), ("COMPUTE_IMAGE_TYPE_RAW", "COMPUTE_IMAGE_TYPE_QCOW2")
    assert not decision(pair(RBD | {"traits": raw}, RBD | {"traits": both})).plan.migrations


@pytest.mark.parametrize(
    ("b", "entries", "is_moved"),
    [
        (OWN, ["*:local"], True),
        (OWN, ["a:Local", "rack : local"], True),
        (OWN, ["b:local", "*:ceph"], False),
        (OWN, ["*:ceph"], False),  # the sizes say otherwise
        (RBD, [], True),
        (RBD, ["*:ceph"], True),
        (RBD, ["a:ssd", "b:hdd"], False),
        (RBD, ["a:ssd"], False),
        (RBD, ["a:lvm", "*:local"], False),
    ],
)
def test_the_setting_says_what_the_figures_do_not(b, entries, is_moved):
    snapshot = pair(RBD | {"aggregates": ("rack",)}, b | {"aggregates": ("rack",)})
    nova = {"storage": tuple(entries)}
    assert bool(decision(snapshot, nova=nova).plan.migrations) == is_moved
    hidden = without_names(snapshot, configured(nova=nova))
    renamed = tuple(e for note in hidden.notes for e in note.partition(" = ")[2].split(", "))
    assert bool(decision(hidden, nova={"storage": renamed}).plan.migrations) == is_moved
    assert not {"ceph", "ssd"} & {entry.partition(":")[2] for entry in renamed}


def test_a_declared_host_that_was_off_while_ceph_grew_is_still_in_its_pool():
    snapshot = cloud(host("a", **RBD), host("b", up=False, **OURS | RBD | {"disk_gb": 80}))
    assert (len(set(stores(snapshot))), len(set(stores(snapshot, "*:ceph")))) == (2, 1)


@pytest.mark.parametrize("entry", ["ceph", ":ceph", "a:", "a:ceph b:local"])
def test_an_entry_without_its_host_or_its_place_is_refused(entry):
    with pytest.raises(ValueError, match=r"gpu-\*:local"):
        Nova(storage=(entry,))


def test_an_entry_that_matches_nothing_is_named():
    notes = decision(pair(RBD, RBD), nova={"storage": ("cehp-*:ceph",)}).plan.notes
    assert "[nova] storage: 'cehp-*' matches nothing" in notes[0]


@pytest.mark.parametrize(("disk_gb", "entries"), [(40, ()), (2, ("*:ceph",))])
def test_a_disk_on_rbd_is_not_counted_as_copied(disk_gb, entries):
    small = server("small", "a", 1, memory_mb=128, disk_gb=disk_gb)
    large = server("large", "b", 1, memory_mb=512, volume_backed=True)
    snapshot = cloud(host("a", **RBD), host("b", **RBD), small, large)
    plan = decision(snapshot, BARE, nova={"storage": entries}).plan
    assert (moves(plan), plan.copied_gb) == ([("small", "b")], 0.1)
