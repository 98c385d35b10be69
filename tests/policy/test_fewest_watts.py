"""Which hosts stay on with the objective `power`, and where the servers go."""

import random
from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from moacs_operator.plan import Plan
from moacs_operator.policy.advice.gains import with_gains
from moacs_operator.policy.cloud.holds import Hold, Kind
from tests.policy.test_planning import untidy_cloud
from tests.support.clouds import BARE, DEFAULTS, OURS, cloud, configured, decision, group, moves
from tests.support.hardware import (
    GIB,
    NEW,
    OLD,
    enabled_after,
    filled,
    host,
    hosts,
    refresh,
    server,
)
from tests.support.rig import Rig

WATTS = configured(BARE, solver={"objective": "power"})
OLDER, NEWER = ({"cpu_features": f} for f in (("avx2",), ("avx2", "avx512f")))


def test_the_hosts_that_consume_three_times_as_much_are_the_hosts_to_go():
    parts = *filled(hosts("old", 3, watts=400), 5), *filled(hosts("new", 3, watts=120), 4)
    assert sorted(decision(cloud(*parts), DEFAULTS).plan.disable) == ["old0", "old1", "old2"]


def test_hosts_that_must_stay_on_take_the_servers_of_the_others():
    parts = filled([*hosts("storage", 3), *hosts("cmp", 3)], 3, gib=8)
    result = decision(cloud(*parts), DEFAULTS, scope={"keep_on": ("storage*",)})
    assert enabled_after(result) == {"storage0", "storage1", "storage2"}


def test_only_the_objective_power_enables_a_host_to_replace_others():
    for_watts, for_hosts = (decision(refresh(), base).plan for base in (WATTS, BARE))
    assert (len(for_watts.released), for_watts.replacements) == (10, for_watts.wake)
    assert (
        for_watts.watts_bound <= for_watts.watts_after == pytest.approx(250 + 12 * 325 / 256, 0.1)
    )
    assert (for_hosts.objective, for_hosts.wake, len(for_hosts.released)) == ("hosts", (), 6)


def test_with_nothing_known_of_power_the_fewest_hosts_stay_on():
    parts = *filled(hosts("small", 4), 12), host("large", 256, memory_mb=1024 * GIB, **OURS)
    assert enabled_after(decision(cloud(*parts), WATTS)) == {"large"}


def test_the_reserve_moves_to_a_host_that_consumes_less():
    parts = *filled(hosts("cmp", 2, watts=120), 13), host("spare", watts=400)
    result = decision(cloud(*parts, host("better", watts=120, **OURS)), DEFAULTS)
    assert (moves(result.plan), enabled_after(result)) == ([], {"cmp0", "cmp1", "better"})


@pytest.mark.parametrize("kind", [Kind.POWER_FAULT, Kind.HOST_COOLDOWN, Kind.MISSING_PERMISSION])
def test_no_host_is_enabled_to_save_power_if_that_is_likely_to_fail(kind):
    assert not decision(refresh(new=1), WATTS, [Hold(kind, "new0")]).plan.wake


def test_a_limit_that_would_stop_a_replacement_half_way_keeps_it_from_beginning():
    plan = decision(refresh(each=14), WATTS, budget={"max_disabled_hosts": 4}).plan
    assert (plan.wake, plan.saving_watts > 0) == ((), True)


def test_a_host_with_too_many_servers_for_its_watts_is_skipped_and_the_plan_says_so():
    parts = filled(hosts("cmp", 4), 80, gib=1, vcpus=1)
    result = decision(cloud(*parts), DEFAULTS)
    assert result.plan.migrations == ()
    assert "150 W more with 80 more migrations" in result.plan.notes[-1]
    assert {verdict.rule for verdict in result.hosts.values()} == {"price", "reserve"}
    assert decision(cloud(*parts), DEFAULTS, budget={"min_watts_per_migration": 1}).plan.released


def test_the_hosts_that_stay_end_evenly_loaded():
    parts = *filled(hosts("stay", 1), 10, locked=True), *filled(hosts("too", 2), 4, locked=True)
    result = decision(cloud(*parts, *filled(hosts("go", 4), 3)), DEFAULTS)
    assert sorted(Counter(result.after.where.values()).values()) == [10, 10, 10]


def test_no_server_goes_to_a_newer_cpu_if_its_own_generation_has_space():
    older = filled([host("older", **OLDER)], 8, locked=True)
    newer = filled([host("newer", **NEWER)], 1)
    result = decision(cloud(*older, *newer, *filled([host("a", **OLDER)], 3)), WATTS)
    assert {to for _, to in moves(result.plan)} == {"older"}


@pytest.mark.parametrize(("cores_on_older", "destination"), [(20, "older"), (50, "newer")])
def test_relief_keeps_to_the_cpu_generation_if_it_can(cores_on_older, destination):
    def busy(id_, on, cores):
        return server(id_, on, 64, cpu_used=cores, cpu_sustained=cores)

    machines = host("hot", **OLDER), host("older", **OLDER), host("newer", **NEWER)
    guests = busy("a", "hot", 50), busy("b", "hot", 12), busy("c", "older", cores_on_older)
    assert [to for _, to in moves(decision(cloud(*machines, *guests), DEFAULTS).plan)] == [
        destination
    ]


def test_overload_rebalancing_does_not_wait_for_a_replacement_to_boot():
    hot = [server(f"s{n}", "hot", 32, cpu_used=31, cpu_sustained=31) for n in range(2)]
    elsewhere = *hot, host("hot", zone="b"), host("cool", zone="b")
    snapshot = refresh()
    plan = decision(cloud(*snapshot.hosts, *snapshot.servers, *elsewhere), DEFAULTS).plan
    assert ([move.relief for move in plan.migrations], plan.replacements) == ([True], ())


def mixed_cloud(seed):
    snapshot, rng = untidy_cloud(seed), random.Random(seed)
    figures = [
        {},
        {"watts": 90},
        {"watts": 300, "peak_watts": 700},
        {"watts": 150, "peak_watts": 200},
    ]
    return replace(snapshot, hosts=tuple(replace(h, **rng.choice(figures)) for h in snapshot.hosts))


@settings(max_examples=40)
@given(st.integers(0, 10**9), st.sampled_from([WATTS, DEFAULTS]), st.sampled_from([0, 0, 2, 5]))
def test_a_plan_for_mixed_hardware_runs_without_a_failure_and_keeps_its_bounds(seed, base, most):
    joined = {"equivalent": ("secret-x + secret-y",)} if seed % 2 else {}
    config = configured(base, budget={"max_migrations": most}, neighborhoods=joined)
    result = decision(snapshot := mixed_cloud(seed), config)
    plan = result.plan
    assert all(verdict.reasons[0] for verdict in result.hosts.values())
    assert (plan.watts_bound or 0) <= plan.watts_after
    assert len(plan.released) <= plan.released_bound
    outcome = Rig(snapshot, config).run()
    assert (outcome.errors, outcome.failed_attempts) == ([], [])


# Failure domains.

JOINED = {"equivalent": ("rack0 + rack1 + rack2",)}


def racks(**others):
    """The first rack is the fullest, and any two hosts could hold all servers."""
    parts = [filled(hosts("r0h", 4, aggregates=("rack0",)), 2, gib=8)]
    parts += [filled(hosts(f"r{r}h", 4, aggregates=(f"rack{r}",), **others), 1) for r in (1, 2)]
    return [part for rack in parts for part in rack]


def racks_of(names):
    return {name[:2] for name in names}


@pytest.mark.parametrize("others", [{}, {"watts": 400}])
@pytest.mark.parametrize(
    "neighborhoods", [JOINED, {"metadata_key": "pool"}], ids=["equivalent", "metadata_key"]
)
def test_joined_racks_keep_hosts_enabled_in_two_of_them(neighborhoods, others):
    metadata = {f"rack{r}": {"pool": "all"} for r in range(3)}
    snapshot = cloud(*racks(**others), aggregate_metadata=metadata)
    result = decision(snapshot, DEFAULTS, neighborhoods=neighborhoods)
    on = enabled_after(result)
    assert (len(on), len(racks_of(on))) == (2, 2)
    assert {result.hosts[name].rule for name in on} == {"failure domain"}


def test_the_operator_can_name_failure_domains_by_host():
    parts = *filled(hosts("a", 4), 3), *filled(hosts("b", 4), 1)
    result = decision(cloud(*parts), DEFAULTS, neighborhoods={"failure_domains": ("a*", "b*")})
    assert {name[0] for name in enabled_after(result)} == {"a", "b"}


def test_a_cloud_that_an_earlier_release_left_in_one_rack_gets_a_host_in_another():
    parts = (
        *filled(hosts("r0h", 3, aggregates=("rack0",)), 8),
        host("r1h", aggregates=("rack1",), **OURS),
    )
    assert decision(cloud(*parts), DEFAULTS, neighborhoods=JOINED).plan.wake == ("r1h",)


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.sampled_from([0, 3]))
def test_a_group_that_spans_racks_does_so_after_every_migration(seed, most):
    rng, parts = random.Random(seed), racks(**random.Random(seed).choice([{}, OLD, NEW]))
    guests = [part for part in parts if hasattr(part, "host")]
    on_distinct_hosts = list({guest.host: guest.id for guest in guests}.values())
    groups = [
        group("anti-affinity", *rng.sample(on_distinct_hosts, rng.randint(2, 3))) for _ in "abc"
    ]
    result = decision(
        cloud(*parts, *groups), DEFAULTS, neighborhoods=JOINED, budget={"max_migrations": most}
    )
    where = {guest.id: guest.host for guest in guests}
    spanning = [each for each in groups if len(racks_of(map(where.get, each.members))) > 1]
    assert result.plan.migrations
    for id_, destination in moves(result.plan):
        where[id_] = destination
        assert all(len(racks_of(map(where.get, each.members))) > 1 for each in spanning)


def test_relief_does_not_collapse_a_group_into_one_rack_if_another_host_will_do():
    machines = *hosts("r0h", 2, aggregates=("rack0",)), *hosts("r1h", 2, aggregates=("rack1",))
    loads = {"stays": ("r0h0", 50), "member": ("r0h0", 12), "x": ("r0h1", 20), "mate": ("r1h0", 1)}
    guests = (
        server(s, on, 64, cpu_used=n, cpu_sustained=n, locked=n > 12)
        for s, (on, n) in loads.items()
    )
    snapshot = cloud(*machines, *guests, group("anti-affinity", "member", "mate"))
    assert moves(decision(snapshot, DEFAULTS, neighborhoods=JOINED).plan) == [("member", "r0h1")]


def test_the_bounds_hold_if_a_gap_is_set_aside_on_a_host_that_is_over_its_target():
    small = {"vcpus": 8, "memory_mb": 128 * GIB}
    machines = host("a", **small, cpu_allocation_ratio=1), host("b", **small), host("c", **small)
    guests = server("a1", "a"), server("b1", "b", 8, 24, status="SHUTOFF")
    plan = decision(cloud(*machines, *guests), DEFAULTS).plan
    assert len(plan.released) == plan.released_bound == 1
    assert plan.watts_bound <= plan.watts_after


def test_a_host_that_the_reserve_would_keep_is_not_begun():
    parts = filled(hosts("cmp", 4), 6, gib=2)
    apart = group("anti-affinity", "cmp0-0", "cmp1-0", "cmp2-0")
    result = decision(cloud(*parts, apart), DEFAULTS, budget={"max_migrations": 3})
    assert result.plan.is_empty


def test_explain_names_the_failure_domain_for_which_a_host_is_enabled():
    snapshot = cloud(*filled(hosts("a", 3), 8), *hosts("b", 1, **OURS))
    result = decision(snapshot, DEFAULTS, neighborhoods={"failure_domains": ("a*",)})
    assert result.find("b0").reasons == ("all enabled hosts are in one failure domain",)


def test_a_host_is_not_called_overloaded_before_it_is():
    coming = {"cpu_used": 16, "cpu_sustained": 1, "cpu_expected": (16,) * 4}
    snapshot = cloud(*filled(hosts("a", 1), 5, vcpus=16, **coming), *hosts("b", 1, **OURS))
    plan = decision(snapshot, DEFAULTS, load={"by_time_of_day": True}).plan
    assert plan.wake_reasons == {"b0": "a0 is expected to be overloaded"}


@pytest.mark.parametrize("reasons", [{}, {"a": " \n"}])
def test_a_plan_that_gives_no_reason_for_enabling_a_host_gets_a_general_reason(reasons):
    plan = Plan(migrations=(), released=(), wake=("a",), wake_reasons=reasons)
    assert plan.needed_wakes == {"a": "the plan needs it"}


@pytest.mark.parametrize(
    ("rule", "budget"),
    [
        ("budget", {"max_migrations": 12}),
        ("budget", {"max_disabled_hosts": 3}),
        ("price", {"min_watts_per_migration": 50}),
    ],
)
def test_the_gain_of_a_reason_counts_the_hosts_that_a_plan_could_enable(rule, budget):
    limited, free = (decision(refresh(), DEFAULTS, budget=b).plan for b in (budget, {}))
    main = limited.blockers[0]
    assert main.rule == rule
    assert main.costs >= len(free.released) - len(limited.released) > 0


def test_the_gain_of_also_move_counts_the_hosts_that_a_plan_could_enable():
    old = filled(hosts("old", 10, **OLD), 6, status="SHUTOFF")
    snapshot = cloud(*old, *hosts("new", 3, **NEW, **OURS))
    (gain,) = with_gains(decision(snapshot, DEFAULTS)).gains
    moved = decision(snapshot, DEFAULTS, scope={"also_move": gain.also_move}).plan
    assert gain.hosts >= len(moved.released) > 5
