"""Stopped, locked and NUMA servers move only on request, and only where they surely fit."""

import itertools
import json
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from adapters.files import to_json
from moacs_operator.config.options import ALSO_MOVE
from moacs_operator.plan import read_plan
from moacs_operator.policy.advice.gains import gains
from moacs_operator.policy.cloud.holds import Hold, Kind
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.rules.rulebook import Rules
from moacs_operator.policy.rules.state import CloudState
from moacs_operator.policy.verify import replay
from moacs_operator.report.summary import advice
from tests.support.clouds import BARE, DEFAULTS, cloud, configured, decision, host, moves, server

ALL = {"also_move": ALSO_MOVE}
NUMA = {"numa_nodes": 1, "unmodelled": ("NUMA topology",)}
KINDS = {"stopped": {"status": "SHUTOFF"}, "locked": {"locked": True}, "numa": NUMA}


def two_hosts(guest, there=2, **b):
    """Only a1 could move."""
    hosts = host("a", numa_nodes=2), host("b", **{"numa_nodes": 2} | b)
    return cloud(*hosts, server("a1", "a", **guest), server("b1", "b", there, movable=False))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("word", ALSO_MOVE)
def test_each_word_moves_its_own_kind_and_no_other(kind, word):
    plan = decision(two_hosts(KINDS[kind]), scope={"also_move": (word,)}).plan
    expected = ["cold" if kind == "stopped" else "live"] * (kind == word)
    assert [move.kind for move in plan.migrations] == expected


@pytest.mark.parametrize(
    "guest",
    [
        NUMA | {"unmodelled": ("NUMA topology", "PCI devices")},
        NUMA | {"numa_nodes": None},
        NUMA | {"numa_nodes": 4},
        {"status": "SUSPENDED"},
        {"movable": False},
    ],
)
def test_some_servers_stay_whatever_is_asked(guest):
    assert moves(decision(two_hosts(guest), scope=ALL).plan) == []


@pytest.mark.parametrize(
    ("nodes", "vcpus", "there", "b", "moved"),
    [
        (1, 4, 8, {}, True),
        (1, 4, 9, {}, False),  # there may be 4.5 on each node
        (1, 4, 7, {"leaked": {"x": {"VCPU": 1}}}, True),
        (1, 4, 8, {"leaked": {"x": {"VCPU": 1}}}, False),
        (1, 4, 7, {"ram_allocation_ratio": 2, "reserved": {"MEMORY_MB": 2048}}, False),
        (1, 9, 1, {"cpu_allocation_ratio": 4, "memory_mb": 99_999}, False),  # a node has 8 CPUs
        (2, 8, 4, {}, True),
        (2, 8, 5, {}, False),  # all 5 may be on one node
        (1, 1, 1, {"numa_nodes": None}, False),
    ],
)
def test_a_numa_guest_needs_room_that_must_lie_on_its_nodes(nodes, vcpus, there, b, moved):
    snapshot = two_hosts(NUMA | {"numa_nodes": nodes, "vcpus": vcpus}, there, **b)
    assert bool(decision(snapshot, scope=ALL).plan.migrations) == moved


@settings(max_examples=300)
@given(st.integers(0, 10**9))
def test_a_move_that_is_allowed_fits_however_the_guests_there_lie(seed):
    rng = random.Random(seed)
    nodes = rng.choice([2, 2, 3])
    cpus, memory = nodes * rng.choice([4, 8]), nodes * rng.choice([4, 8, 32])
    sizes = [(rng.randint(1, 4), rng.randint(1, 6)) for _ in range(rng.randint(2, 6))]
    (new_cpus, new_memory), *there = sizes
    guests = [
        server(str(n), "b" if n else "a", c, memory_mb=m * 1024, cpu_used=0, **NUMA)
        for n, (c, m) in enumerate(sizes)
    ]
    hosts = host("a", 99, numa_nodes=1), host("b", cpus, memory_mb=memory * 1024, numa_nodes=nodes)
    if CloudState(Rules(CloudView(cloud(*hosts, *guests), configured(scope=ALL)))).why_not(
        "0", "b"
    ):
        return
    for lie in itertools.product(range(nodes), repeat=len(there)):
        held = [[s for s, at in zip(there, lie, strict=True) if at == n] for n in range(nodes)]
        assert any(
            sum(c for c, _ in on) + new_cpus <= cpus / nodes
            and sum(m for _, m in on) + new_memory <= memory / nodes
            for on in held
        )


@pytest.mark.parametrize(
    ("size", "there", "declared", "moved"),
    [
        ("1048576", None, (), False),
        ("1048576", "2048", ("b:2MB",), False),
        ("1048576", "1GB", (), True),
        ("1048576", None, ("b*:1GB",), True),
        ("large", "2048", (), True),
    ],
)
def test_explicit_pages_go_only_where_they_are_shown_or_declared(size, there, declared, moved):
    pages = {"numa_nodes": 1, "unmodelled": ("huge pages",)}
    guests = (
        server("a1", "a", page_size=size, **pages),
        server("b1", "b", page_size=there, movable=False),
    )
    snapshot = cloud(host("a", numa_nodes=1), host("b", numa_nodes=1), *guests)
    assert (
        bool(decision(snapshot, scope=ALL, nova={"huge_pages": declared}).plan.migrations) == moved
    )


def test_a_refusal_keeps_servers_with_the_same_pages_from_that_host():
    pages = {"numa_nodes": 1, "page_size": "2048"}
    guests = (
        server("a1", "a", 1, **pages),
        server("c1", "c", 2, **pages),
        server("c2", "c", 4, **pages),
    )
    snapshot = cloud(*(host(name, numa_nodes=1) for name in "abc"), *guests)
    refused = [Hold(Kind.REFUSED_PAIR, "c1", other="b")]
    state = decision(
        snapshot, holds=refused, scope=ALL, nova={"huge_pages": ("b:2M",)}
    ).candidates.state
    assert (state.why_not("a1", "b"), state.why_not("c2", "b").code) == (None, "huge pages")


def test_a_stopped_server_counts_in_full_though_it_is_measured_idle():
    snapshot = two_hosts({"status": "SHUTOFF", "vcpus": 8, "cpu_used": 0}, 6)
    assert (
        "measured CPU"
        in decision(snapshot, DEFAULTS, scope=ALL).candidates.state.why_not("a1", "b").text
    )


def test_a_plan_with_a_cold_move_has_a_version_that_earlier_releases_refuse(tmp_path):
    plan = decision(two_hosts(KINDS["stopped"]), scope=ALL).plan
    (tmp_path / "plan.json").write_text(to_json(plan))
    assert (json.loads(to_json(plan))["version"], read_plan(tmp_path / "plan.json")) == (2, plan)
    assert (
        "cannot have a cold migration" in replay(plan, Rules(CloudView(two_hosts({}), BARE)))[1][0]
    )


def test_the_plan_says_what_each_word_and_all_would_gain():
    guests = [server("a1", "a", status="SHUTOFF"), server("b1", "b", status="SHUTOFF", **NUMA)]
    hosts = (host(name, numa_nodes=2) for name in "abz")
    assert advice(
        gains(Rules(CloudView(cloud(*hosts, *guests, server("z1", "z", movable=False)), BARE)))
    ) == [
        "With `also_move = stopped` under [scope], moacs could empty up to 1 more host.",
        "With `also_move = numa` under [scope], moacs could not empty more hosts.",
        "With `also_move = stopped, numa` under [scope], moacs could empty up to 2 more hosts.",
    ]


def test_one_very_large_numa_guest_does_not_cost_the_others_their_room():
    small = [server(f"{name}{n}", name, 1, **NUMA) for name in "abcd" for n in range(6)]
    hosts = (host(name, numa_nodes=2) for name in "abcdz")
    plan = decision(cloud(*hosts, *small, server("large", "z", 8, **NUMA)), scope=ALL).plan
    assert len(plan.released) == 2
