"""Where a drain sends servers, what gives way to it, and what it advises. Default settings."""

import random
import re
from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from adapters.snapshot import PCI_DEVICES
from moacs_operator.journal.requests import Request
from moacs_operator.operations.control import pause
from moacs_operator.operations.requests.drain import preview_drain
from moacs_operator.operations.requests.serving import resume
from moacs_operator.operations.requests.submit import lodge
from moacs_operator.policy.capacity.fits import find_flavor
from moacs_operator.policy.capacity.make_room import decide_room
from moacs_operator.policy.cloud.admission import Wish
from moacs_operator.policy.cloud.holds import Hold, Kind
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.maintenance.drain import decide_drain
from moacs_operator.policy.rules.plan_options import PlanOptions
from moacs_operator.policy.rules.rulebook import Rules
from tests.support.campaign import Refereed
from tests.support.clouds import (
    BARE,
    DEFAULTS,
    OURS,
    cloud,
    configured,
    decision,
    group,
    host,
    server,
    spread,
)
from tests.support.operator_requests import result_of, stop
from tests.support.over_time import Daemon, Meter
from tests.support.rig import Rig

OLDER, NEWER = {"cpu_features": ("avx2",)}, {"cpu_features": ("avx2", "avx512f")}
STOPPED = {"also_move": ("stopped",)}


def large(name, **fields):
    return host(name, 64, memory_mb=256 * 1024, cpu_allocation_ratio=4, **fields)


def guest(id_, on, gib=4, vcpus=2, **fields):
    return server(id_, on, vcpus, memory_mb=gib * 1024, **{"cpu_used": vcpus / 10} | fields)


def needs_two_moves_aside(**fields):
    """Each other host has 96 GiB free."""
    small = (guest(f"small{n}", "bc"[n % 2], 16, **fields) for n in range(20))
    return cloud(*map(large, "abc"), guest("large", "a", 100, 8), *small)


def test_it_moves_small_servers_aside_for_a_large_one_and_says_so():
    rig = Rig(needs_two_moves_aside(), model=Refereed)
    shown = preview_drain(rig.context, rig.context.read(), Request(action="drain", hosts=("a",)))
    assert (shown.plan.released, shown.plan.to_disable) == (("a",), ())
    outcome = rig.ask("drain", "a")
    assert (outcome.errors, rig.cloud.residents["a"], rig.cloud.violations) == ([], {}, [])
    assert len(outcome.moved) <= 3
    assert "of other hosts" in outcome.notes[0]


@pytest.mark.parametrize("fields", [{"opted_out": True}, {"locked": True}, {"status": "SHUTOFF"}])
def test_the_flags_of_a_drain_do_not_apply_to_servers_of_other_hosts(fields):
    rig = Rig(needs_two_moves_aside(**fields))
    outcome = rig.ask("drain", "a", urgent=True, also_move=("locked", "stopped"))
    assert (outcome.moved, [each.server for each in outcome.remaining]) == ([], ["large"])


@settings(max_examples=15)
@given(st.integers(0, 10**9))
def test_on_a_nearly_full_cloud_it_empties_the_host_safely_or_changes_nothing(seed):
    rng, free, guests = random.Random(seed), dict.fromkeys("abcde", 16), []
    while sum(free.values()) > 19:
        size, on = rng.choice([1, 2, 3, 5, 7]), max(free, key=free.get)
        if size <= free[on]:
            free[on] -= size
            guests.append(server(f"s{len(guests)}", on, size))
    apart = group("anti-affinity", *list({each.host: each.id for each in guests}.values())[:3])
    rig = Rig(cloud(*map(host, free), *guests, apart), BARE, model=Refereed)
    is_done = rig.ask("drain", "a").status == "done"
    assert (rig.cloud.violations, is_done) == ([], not rig.cloud.residents["a"])
    assert is_done or rig.cloud.writes == []


def test_it_spreads_the_servers():
    rig = Rig(cloud(*spread(4, 1, 1)))
    rig.ask("drain", "a")
    assert Counter(rig.where.values()) == {"b": 3, "c": 3}


def test_draining_hosts_in_turn_moves_most_servers_only_once():
    rig = Rig(cloud(*map(large, "abcd"), *(guest(f"s{n}", "abcd"[n % 4], 16) for n in range(8))))
    for name in "abcd":
        assert (rig.ask("drain", name).errors, rig.ask("wake", name).errors) == ([], [])
    assert len(rig.sent("migrate")) <= 13


def test_to_names_the_destinations_and_a_refusal_says_that_others_have_space():
    rig = Rig(cloud(*spread(2, 0, 4, 7), host("z", **OURS)))
    assert "Name more hosts with `--to`" in rig.ask("drain", "a", to=("d",)).errors[0]
    assert (rig.ask("drain", "a", to=("c",)).errors, rig.where["a1"]) == ([], "c")
    assert (rig.ask("drain", "c", to=("z",)).woken, rig.where["c1"]) == (["z"], "z")


def test_if_only_a_load_target_is_in_the_way_it_names_the_flag_and_the_flag_works():
    rig = Rig(cloud(*spread(4, 4)))
    assert "add `--ignore-load-targets`" in rig.ask("drain", "a").errors[0]
    assert rig.ask("drain", "a", ignores_load_targets=True).errors == []
    full = Rig(cloud(*spread(4, 5)))
    assert "--ignore-load-targets" not in " ".join(full.ask("drain", "a").errors)


def workers(hosts=4, each=2, **fields):
    guests = [guest(f"w{n}", f"h{n % hosts}", 8, 4, **fields) for n in range(hosts * each)]
    together = group("soft-anti-affinity", *(one.id for one in guests))
    return *(large(f"h{n}") for n in range(hosts)), *guests, together


def test_a_soft_group_gives_way_evenly_and_the_drain_says_so():
    rig = Rig(cloud(*workers()))
    outcome = rig.ask("drain", "h0")
    assert sorted(Counter(rig.where.values()).values()) == [2, 3, 3]
    assert "gives way: up to 3 of its members share a host" in outcome.notes[0]


def test_a_soft_group_does_not_give_way_if_the_operator_has_said_so():
    rig = Rig(cloud(*workers()), scope={"honor_soft_groups": True})
    assert ("honor_soft_groups" in rig.ask("drain", "h0").errors[0], rig.cloud.writes) == (True, [])


@pytest.mark.parametrize(("honor", "is_relieved"), [(None, True), (True, False)])
def test_a_soft_group_gives_way_to_an_overload(honor, is_relieved):
    busy = {"cpu_used": 8, "cpu_sustained": 8}
    guests = server("w0", "a", 8, **busy), server("w1", "a", 8, **busy), guest("w2", "b", 1)
    parts = *guests, guest("w3", "b", 1), group("soft-anti-affinity", "w0", "w1", "w2", "w3")
    rig = Rig(cloud(host("a"), host("b", 32), *parts), scope={"honor_soft_groups": honor})
    assert bool(rig.run().moved) == is_relieved


def test_a_soft_group_does_not_give_way_to_save_power():
    assert decision(cloud(*workers(6))).plan.migrations == ()


def test_it_does_not_strand_servers_on_the_only_newer_cpu():
    hosts = large("n", **NEWER), *(large(name, **OLDER) for name in "abc")
    guests = *(guest(f"s{n}", "a") for n in range(3)), guest("b1", "b"), guest("c1", "c")
    rig = Rig(cloud(*hosts, *guests))
    assert {move.destination for move in rig.ask("drain", "a").moved} == {"b", "c"}


@pytest.mark.parametrize(
    ("source", "fields"),
    [(NEWER, {}), ({"hypervisor_version": 9000000}, {}), ({}, {"unmodelled": (PCI_DEVICES,)})],
)
def test_the_limits_of_live_migration_do_not_hold_for_a_stopped_server(source, fields):
    older = OLDER | {"hypervisor_version": 8000000}
    for status in ("ACTIVE", "SHUTOFF"):
        hosts = host("a", **older | source), host("b", **older)
        rig = Rig(cloud(*hosts, server("x", "a", status=status, **fields)))
        errors = rig.ask("drain", "a", **STOPPED).errors
        assert (rig.where["x"] == "b", not errors) == (status == "SHUTOFF",) * 2
        assert not errors or "openstack server" in errors[0]


@pytest.mark.parametrize(
    ("fields", "cure"),
    [
        ({"status": "SUSPENDED"}, "openstack server resume x"),
        ({"status": "RESCUE"}, "openstack server unrescue x"),
        ({"status": "ERROR"}, "openstack server .* x"),
        ({"status": "VERIFY_RESIZE"}, "openstack server resize confirm x"),
        ({"status": "SHELVED"}, "openstack server .* x"),
        ({"locked": True}, "also.move"),
        ({"opted_out": True}, "--urgent|openstack"),
        ({"numa_nodes": 1}, "also.move"),
        ({"task": "rebooting"}, "openstack server show x"),
        ({"vcpus": 16}, "shelve --offload x"),
    ],
)
def test_each_blocker_names_what_removes_it(fields, cure):
    rig = Rig(cloud(*spread(0, 1), server("x", "a", **fields)))
    assert re.search(cure, rig.ask("drain", "a").errors[0])


def failing(**sections):
    guests = server("a1", "a", opted_out=True), server("a2", "a", status="SUSPENDED")
    guests += server("a3", "a", 6), server("b1", "b", 8)
    return Rig(cloud(host("a"), host("b"), *guests), **sections)


def test_an_urgent_drain_overrides_a_pause_an_opt_out_and_the_targets_and_lists_the_rest():
    rig = failing()
    pause(rig.journal, "", "ada")
    outcome = rig.ask("drain", "a", urgent=True)
    assert (rig.cloud.writes[0][:2], outcome.status) == (("disable", "a"), "failed")
    assert list(rig.cloud.residents["a"]) == [each.server for each in outcome.remaining] == ["a2"]
    assert (rig.held(Kind.PAUSED), rig.held(Kind.PAUSE_WAIVED)) == ({""}, set())


@pytest.mark.parametrize("was_paused", [False, True])
def test_a_pause_that_is_given_later_stops_an_urgent_drain(was_paused):
    rig = failing()
    if was_paused:
        pause(rig.journal, "", "ada")
    rig.after("migrate", lambda: pause(rig.journal, "stop", "ada"))
    assert len(rig.ask("drain", "a", urgent=True).remaining) == 2


@pytest.mark.parametrize(
    ("hold", "excluded"),
    [
        (Hold(Kind.BREAKER), ()),
        (Hold(Kind.HOST_QUARANTINE, "b"), ()),
        (Hold(Kind.HOST_QUARANTINE, "a"), ()),
        (None, ("a",)),
        (None, ("b",)),
    ],
)
def test_the_breaker_a_quarantine_and_an_exclusion_hold_against_an_urgent_drain(hold, excluded):
    rig = failing(scope={"exclude_hosts": excluded})
    rig.journal.hold(*filter(None, [hold]))
    assert (rig.ask("drain", "a", urgent=True).status, rig.sent("migrate")) == ("failed", [])


def test_an_urgent_drain_overtakes_a_running_drain_which_then_goes_on():
    rig = Rig(cloud(*spread(4, 1, 0, 0)), run={"dry_run": False, "windows": ("Sun 03:00-03:01",)})
    (daemon := Daemon(rig)).run(1)
    slow, urgent = (
        Request(action="drain", hosts=("a",)),
        Request(action="drain", hosts=("b",), urgent=True),
    )
    lodge(rig.context, slow)
    rig.after("migrate", lambda: lodge(rig.context, urgent))
    daemon.run(5)
    assert [server for server, _ in rig.sent("migrate")].index("b1") <= 2
    assert [len(result_of(rig, each)["moved"]) for each in (slow, urgent)] == [4, 1]


def untidy_and_tight(rng):
    """With every kind of server, group and host that the solver's input must describe."""
    kinds = [{}] * 4 + [{"status": "SHUTOFF"}, {"numa_nodes": 1}, {"cpu_used": 0.2}] * 2
    kinds += [
        {"required_traits": ("CUSTOM_X",)},
        {"locked": True},
        {"cpu_sustained": 1, "cpu_used": 1},
    ]
    sorts = [OLDER, OLDER, NEWER, OLDER | {"traits": ("CUSTOM_X",)}]
    hosts = [
        host(name, rng.choice([16, 24]), numa_nodes=2, **rng.choice(sorts)) for name in "abcdef"
    ]
    guests = []
    for machine in hosts:
        left = int(machine.vcpus * rng.uniform(0.45, 0.85))
        while (size := rng.choice([1, 1, 2, 3] + [6] * 3 * (machine.name == "a"))) <= left:
            left -= size
            guests.append(server(f"s{len(guests)}", machine.name, size, **rng.choice(kinds)))
    policies = rng.sample(
        ["anti-affinity", "soft-anti-affinity", "soft-affinity"], rng.randint(0, 2)
    )
    groups = (group(policy, *(each.id for each in rng.sample(guests, 3))) for policy in policies)
    return cloud(*hosts, *[host("z", 4, **OURS)] * rng.randint(0, 1), *guests, *groups)


def check_untidy(seed):
    """`decide_drain` and `decide_room` raise an error if their plan fails the verification."""
    rng = random.Random(seed)
    scope = {"also_move": ("stopped", "numa"), "honor_soft_groups": rng.choice([None, True, False])}
    view = CloudView(untidy_and_tight(rng), configured(DEFAULTS, scope=scope))
    options = PlanOptions(draining=frozenset("a"), ignores_load_targets=rng.random() < 0.5)
    drain = decide_drain(Rules(view, options))
    assert drain.after.residents["a"].keys() == drain.blocked.keys()
    wish = Wish(find_flavor("12x12288", ()))
    room = decide_room(Rules(view, PlanOptions(makes_room=True)), wish, 2)
    assert sum(room.kept.values()) == (0 if room.why_not else 2)


@settings(max_examples=25)
@given(st.integers(0, 10**9))
def test_on_an_untidy_cloud_each_plan_passes_the_verification_and_names_what_stays(seed):
    check_untidy(seed)


def test_servers_that_move_aside_do_not_give_a_numa_server_less_than_its_margin():
    hosts = (host(name, numa_nodes=2, **{"b": NEWER}.get(name, OLDER)) for name in "bc")
    guests = server("x", "a", 6, numa_nodes=1), *(server(f"b{n}", "b") for n in range(8))
    parts = host("a", numa_nodes=2, **NEWER), *hosts, *guests, host("d", 12, **NEWER)
    outcome = Rig(cloud(*parts), BARE).ask("drain", "a", also_move=("numa",))
    assert "a cannot be emptied: x has no valid destination" in outcome.errors[0]


@pytest.mark.parametrize(
    ("fields", "said"),
    [({"up": False}, "cannot take servers"), ({"zone": "x"}, "another neighborhood")],
)
def test_it_says_what_is_wrong_with_a_named_destination(fields, said):
    rig = Rig(cloud(*spread(1, 0), host("z", **fields)))
    assert said in " ".join(rig.ask("drain", "a", to=("z",)).notes)


def test_it_says_if_only_hosts_with_older_cpus_have_space():
    hosts = host("a", **NEWER), host("b", **NEWER), host("c", **OLDER)
    rig = Rig(cloud(*hosts, server("a1", "a", 8), server("b1", "b", 12)))
    assert "uniform_cpu_model" in rig.ask("drain", "a").errors[0]


def test_a_drain_that_a_reload_interrupts_counts_all_its_migrations():
    rig = Rig(cloud(*spread(4, 0, 0)), run={"dry_run": False, "windows": ("Sun 03:00-03:01",)})
    lodge(rig.context, request := Request(action="drain", hosts=("a",)))
    rig.after("migrate", stop(rig), skip=1)
    Daemon(rig).run(1)
    rig.restart()
    Daemon(rig).run(1)
    assert len(result_of(rig, request)["moved"]) == 4


@pytest.mark.parametrize(("seconds", "gives_way"), [(200, True), (600, False)])
def test_a_drain_gives_way_to_an_overload_but_only_while_it_makes_progress(seconds, gives_way):
    """With 600 s, each migration passes its deadline."""
    guests = [server(f"a{n}", "a", 1, cpu_used=0.1) for n in range(12)]
    guests += [server(f"b{n}", "b", 4, memory_mb=512, cpu_used=0.1) for n in range(4)]
    rig = Rig(cloud(*map(host, "abcde"), *guests), migrate_seconds=seconds, run={"dry_run": False})
    Meter(rig, hosts_too=True)
    lodge(rig.context, request := Request(action="drain", hosts=("a",)))
    rig.after("migrate", lambda: rig.cloud.cores_busy.update({f"b{n}": 4 for n in range(4)}))
    assert resume(rig.actor, request, lambda: True).gave_way == gives_way
    if gives_way:
        assert {move.source for move in rig.run().moved} == {"b"}
        resume(rig.actor, request)
    assert len(result_of(rig, request)["moved"]) == 12 * gives_way
