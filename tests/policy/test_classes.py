"""Asking once for each class of servers gives the same answers as asking about each server."""

import random
from unittest.mock import patch

from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from adapters.snapshot import COMING_PERIODS, PCI_DEVICES
from moacs_operator.policy.cloud.holds import Hold, Holds, Kind
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.rules import rulebook
from moacs_operator.policy.rules.classes import ServerClasses
from moacs_operator.policy.rules.plan_options import PlanOptions
from moacs_operator.policy.rules.reason import Code, Reason
from moacs_operator.policy.rules.rule import Rule
from moacs_operator.policy.rules.rulebook import Rules
from moacs_operator.policy.rules.state import CloudState
from tests.support.clouds import cloud, configured, decision, group, host, moves, server, spread

HOSTS = [f"compute{n}" for n in range(6)]
PAIRS = Kind.OTHER_CELL, Kind.REFUSED_PAIR, Kind.LEFT
FACTS = [
    {},
    {"vcpus": 4, "disk_gb": 10},
    {"status": "SHUTOFF"},
    {"status": "SHUTOFF", "unmodelled": (PCI_DEVICES,)},
    {"opted_out": True},
    {"resources": {"VGPU": 1}},
    {"resources": {"VGPU": 2}},
    {"numa_nodes": 1, "page_size": "2048"},
    {"volume_backed": True, "required_traits": ("CUSTOM_SSD",)},
]
USES = [
    {"cpu_used": 0.5},
    {"memory_used_mb": 100},
    {"cpu_sustained": 9},
    {"cpu_used": 1, "cpu_expected": (0.1,) * len(COMING_PERIODS)},
]


def random_rules(seed):
    """Few kinds of servers, so that most share their class with one that a rule singles out."""
    rng = random.Random(seed)

    def some(items, share):
        return [item for item in items if rng.random() < share]

    kinds = [{}, *rng.sample(FACTS, 2)]
    servers = [
        server(f"s{n}", rng.choice(HOSTS), **rng.choice(kinds), **rng.choice([*USES, *[{}] * 20]))
        for n in range(30)
    ]
    ids = [each.id for each in servers]
    hosts = [
        host(
            name,
            rng.choice([16, 64]),
            memory_mb=rng.choice([2**16, 2**18]),
            aggregates=(rng.choice("aab"),),
            numa_nodes=2,
            max_unit={"VCPU": 3} if rng.random() < 0.1 else {},
            leaked={id_: {"VCPU": 1} for id_ in some(ids, 0.02)},
        )
        for name in HOSTS
    ]
    policies = "affinity", "anti-affinity", "soft-affinity"
    groups = [group(policy, *some(ids, 0.2)) for policy in some(policies, 0.3)]
    holds = [
        Hold(kind, rng.choice(subjects), other=rng.choice(HOSTS) if kind in PAIRS else "")
        for kind in Kind
        for subjects in some([HOSTS] if kind == Kind.OTHER_CELL else [ids, HOSTS], 0.2)
    ]
    config = configured(
        scope={
            "also_move": tuple(some(("stopped", "numa"), 0.5)),
            "exclude_hosts": tuple(some(["COMPUTE3"], 0.3)),  # mistyped
        },
        nova={"max_instances_per_host": rng.choice([0, 20])},
        load={"by_time_of_day": rng.random() < 0.3},
    )
    options = PlanOptions(
        draining=frozenset(some(HOSTS, 0.15)),
        destinations=frozenset(some(HOSTS, 0.1)),
        is_urgent=rng.random() < 0.5,
    )
    # With fewer rules, one rule cannot make up for what another forgets to single out.
    with patch.object(rulebook, "RULES", some(rulebook.RULES, rng.choice([0.5, 1]))):
        return Rules(CloudView(cloud(*hosts, *servers, *groups), config, Holds(holds)), options)


@settings(max_examples=800)
@given(st.integers(0, 10**9))
def test_each_server_gets_the_answers_that_the_rules_give_for_it_alone(seed):
    rules = random_rules(seed)
    state, view, (sorts, sort_of) = CloudState(rules), rules.cloud, rules.server_sorts()
    copies = list(map(replace, view.servers.values()))  # the rules know no answer for a copy
    assert [sorts[n] for n in sort_of] == list(map(rules.server_sort, copies))
    assert rules.movable(state).tolist() == [
        not (state.why_not_movable(each) or rules.rest(each)) for each in copies
    ]
    assert list(rules.demands.of.values()) == list(map(rules.demand, copies))
    for name, free in rules.free_in_snapshot.items():
        alone = rules.free(view.hosts[name], [each for each in copies if each.host == name])
        assert {r: n for r, n in free.items() if n} == {r: n for r, n in alone.items() if n}


def test_only_one_server_of_each_class_is_asked_about():
    servers = [server("x", "a"), server("y", "b", name="y"), server("z", "a", 4), server("w", "a")]
    given, which = ServerClasses(servers).ask(lambda each: each.id, {"w"})
    assert (sorted(given), [given[n] for n in which]) == (["w", "x", "z"], ["x", "x", "z", "w"])


def test_a_new_rule_that_says_nothing_about_classes_is_asked_about_every_server(monkeypatch):
    class KeepsByName(Rule):
        def blocks(self, server, layout):
            return Reason(Code.OPT_OUT, "is a database") if server.id == "b1" else None

    snapshot = cloud(*spread(2, 1))
    assert moves(decision(snapshot).plan) == [("b1", "a")]
    monkeypatch.setattr(rulebook, "RULES", (*rulebook.RULES, KeepsByName))
    assert decision(snapshot).plan.released == ("a",)
