import random
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from adapters.errors import InputError
from adapters.fake.sample import sample_cloud
from adapters.files import to_json
from moacs_operator.config.file import load_config
from moacs_operator.config.options import Power
from moacs_operator.plan import Move, Plan
from moacs_operator.policy.cloud.holds import Hold, Kind
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.rules.rulebook import Rules
from moacs_operator.policy.verify import replay
from moacs_operator.report.bug_report import without_names
from moacs_operator.report.summary import headline, particulars
from tests.support.clouds import (
    BARE,
    DEFAULTS,
    OURS,
    THEIRS,
    cloud,
    configured,
    decision,
    group,
    host,
    moves,
    server,
    spread,
)
from tests.support.rig import Rig


def untidy_cloud(seed):
    rng = random.Random(seed)

    def rarely(**fields):
        return {name: value for name, value in fields.items() if rng.random() < 0.08}

    hosts = [
        host(
            f"secret-h{n}",
            rng.choice([16, 32]),
            cpu_allocation_ratio=rng.choice([1.0, 4.0]),
            aggregates=tuple(rng.sample(["secret-x", "secret-y"], rng.choice([0, 0, 0, 1, 2]))),
            **rng.choice([{}] * 8 + [OURS, THEIRS]),
            **rarely(
                zone="secret-z",
                traits=("CUSTOM_SECRET",),
                up=False,
                hypervisor_version=2,
                cpu_features=("avx",),
                leaked={"secret-l": {"VCPU": 2}},
                max_unit={"VCPU": 2},
                cpu_used=9.0,
                disk_gb=100,
                shared_storage="secret-pool",
            ),
        )
        for n in range(rng.randint(1, 12))
    ]
    servers = [
        server(
            f"secret-s{n}",
            rng.choice(hosts).name,
            size := rng.choice([1, 2, 4]),
            name="secret-name",
            project="secret-p",
            flavor="secret-f",
            disk_gb=10,
            cpu_used=(used := rng.choice([None, 0.2, size])),
            cpu_sustained=used,
            **rarely(locked=True, required_traits=("CUSTOM_SECRET",)),
        )
        for n in range(rng.randint(0, 4 * len(hosts)))
    ]
    policy = rng.choice(["anti-affinity", "soft-anti-affinity", "affinity", "soft-affinity"])
    members = [s.id for s in servers if rng.random() < 0.15]
    return cloud(*hosts, *servers, group(policy, *members))


clouds, settings_ = st.integers(0, 10**9).map(untidy_cloud), st.sampled_from([BARE, DEFAULTS])


@settings(max_examples=120)
@given(clouds, settings_)
def test_the_fake_nova_refuses_no_move_of_any_plan_and_every_host_is_explained(snapshot, config):
    result = decision(snapshot, config)
    assert all(verdict.reasons[0] for verdict in result.hosts.values())
    outcome = Rig(snapshot, config).run()
    assert (outcome.errors, outcome.failed_attempts) == ([], [])


NAMING = [
    "",
    "[scope]\nexclude_hosts = secret-h1*, secret-h3\nexclude_flavors = secret-none",
    "[scope]\naggregates = secret-x\n[neighborhoods]\nequivalent = secret-x + secret-y",
    "[neighborhoods]\nfailure_domains = secret-h1*, secret-h2",
]


@settings(max_examples=100)
@given(clouds, st.sampled_from(NAMING))
def test_an_anonymized_snapshot_keeps_no_name_and_gives_the_same_plan(tmp_path, snapshot, text):
    def config_of(text):
        (tmp_path / "moacs.conf").write_text("[reserve]\nspare_hosts = 0\n" + text)
        return load_config(tmp_path / "moacs.conf")

    def by_position(snapshot, config):
        plan = decision(snapshot, config).plan
        hosts, ids = [h.name for h in snapshot.hosts], [s.id for s in snapshot.servers]
        steps = [(ids.index(id_), hosts.index(to)) for id_, to in moves(plan)]
        return steps, [list(map(hosts.index, names)) for names in (plan.disable, plan.wake)]

    hidden = without_names(snapshot, config := config_of(text))
    assert "secret" not in to_json(hidden).lower()
    renamed = "\n".join(note.partition(", set ")[2].replace("] ", "]\n") for note in hidden.notes)
    assert by_position(hidden, config_of(renamed)) == by_position(snapshot, config)


@pytest.mark.parametrize(
    "entries",
    [("a*", "b1"), ("rack-*", "a*"), ("a0", "rack-2", "rack-1"), ("absent",), ("b1", "a*", "a1")],
)
def test_an_anonymized_snapshot_has_the_same_failure_domains(entries):
    def domains(snapshot, entries):
        settings = {"metadata_key": "availability_zone", "failure_domains": entries}
        view = CloudView(snapshot, configured(BARE, neighborhoods=settings))
        labels = ([each[h.name] for h in snapshot.hosts] for each in view.failure_domains)
        return [list(map(each.index, each)) for each in labels]

    racks = {
        "a0": ("rack-1",),
        "a1": ("rack-1", "rack-2"),
        "d0": ("b1",),
        "b0": ("rack-2",),
        "b1": (),
        "c0": (),
    }
    snapshot = cloud(*(host(name, aggregates=own) for name, own in racks.items()), host("a2"))
    hidden = without_names(snapshot, configured(BARE, neighborhoods={"failure_domains": entries}))
    (note,) = hidden.notes
    assert domains(hidden, note.partition(" = ")[2].split(", ")) == domains(snapshot, entries)


def anonymized(snapshot, **sections):
    """The plan that the reader of a bug report gets, with the settings in its notes."""
    hidden = without_names(snapshot, configured(BARE, **sections))
    for note in hidden.notes:
        section, option, value = re.search(r"\[(\w+)] (\w+) = (.*)", note).groups()
        sections[section] = sections[section] | {option: tuple(value.split(", "))}
    return decision(replace(hidden, notes=()), **sections).plan


def test_anonymized_failure_domains_cause_no_warning_of_their_own():
    machines = host("a0"), host("a1"), host("b0", aggregates=("rack",))
    entries = {"failure_domains": ("rack", "a*", "a1")}
    assert "matches nothing" not in str(anonymized(cloud(*machines), neighborhoods=entries).notes)


@pytest.mark.parametrize("name", ["b", "b.example.org"])
def test_declared_huge_pages_count_by_each_name_of_a_host_and_after_anonymizing(name):
    guests = server("a1", "a", page_size="1GB"), server("b1", "b", locked=True)
    snapshot = cloud(host("a"), host("b", node="b.example.org"), *guests)
    nova = {"huge_pages": (f"{name}:1GB",)}
    plans = decision(snapshot, nova=nova).plan, anonymized(snapshot, nova=nova)
    assert [len(plan.released) for plan in plans] == [1, 1]


def test_anonymizing_keeps_the_order_of_names_which_breaks_ties():
    lone = [host(name, aggregates=(name,)) for name in "zm"]
    hidden = without_names(cloud(*lone, server("z1", "z"), server("m1", "m")), BARE)
    assert [h.name for h in hidden.hosts] == ["host00002", "host00001"]


def test_the_last_host_in_use_is_said_to_be_that():
    hosts = (host(name, disk_gb=100) for name in "abc")
    verdict = decision(cloud(*hosts, server("a1", "a", disk_gb=5))).find("a")
    assert verdict.reasons == (
        "no other host in (no aggregate) is in use and can take servers, "
        "so migrating would save no power",
    )


def test_the_resource_that_is_shortest_is_named():
    hosts = (host(name, disk_gb=100) for name in "ab")
    guests = (server(f"{name}1", name, 15, disk_gb=51, memory_mb=1) for name in "ab")
    assert "lack 14 vCPUs" in decision(cloud(*hosts, *guests)).find("a").reasons[0]


@pytest.mark.parametrize(
    ("budget", "said"),
    [
        ({"max_migrations": 3}, "Without it, moacs could empty at most 4 more hosts."),
        ({"max_hosts": 2}, "Without it, moacs could empty at most 5 more hosts."),
        ({"max_migrations": 7}, "unless it migrates servers to empty hosts."),
    ],
)
def test_a_plan_says_last_what_the_budget_leaves_to_later_cycles(budget, said):
    assert particulars(decision(cloud(*spread(*[1] * 8)), budget=budget).plan)[-1].endswith(said)


@pytest.mark.parametrize(
    ("fields", "driver", "said"),
    [
        ({}, "ipmi", "Empty and power off 2 of 120 hosts with 1 migration, saving about 4.4 kW."),
        (
            {},
            "none",
            "Empty and disable 2 of 120 hosts with 1 migration, saving about 4.4 kW "
            "if they are powered off.",
        ),
        (
            {"disable": ("a",), "saving_watts": 150},
            "ipmi",
            "Empty 2 of 120 hosts with 1 migration, and power off 1 host, saving about 150 W.",
        ),
        (
            {"disable": (), "saving_watts": 0},
            "ipmi",
            "Empty 2 of 120 hosts with 1 migration. This saves no power yet.",
        ),
        (
            {"released": (), "migrations": (), "disable": ("z",)},
            "ipmi",
            "Power off 1 of 120 hosts with no migrations, saving about 4.4 kW.",
        ),
        (
            {"released": (), "saving_watts": 0},
            "ipmi",
            "Rebalance 1 overloaded host with 1 migration.",
        ),
        (
            {"released": (), "migrations": (), "wake": ("z",), "saving_watts": -150},
            "ipmi",
            "Enable 1 disabled host, with no migrations.",
        ),
    ],
)
def test_a_plan_opens_with_what_it_does_and_saves(fields, driver, said):
    move = Move(server="a1", source="a", destination="c")
    plan = Plan(migrations=(move,), released=("a", "b"), hosts=120, saving_watts=4350.1)
    config = replace(DEFAULTS, power=Power(driver=driver, bmc_file="bmcs.csv"))
    assert headline(replace(plan, **fields), config) == said


@pytest.mark.parametrize(
    ("status", "stay_on", "watts"), [("ACTIVE", ("a",), 0), ("SHUTOFF", (), 150)]
)
def test_a_host_whose_own_server_runs_is_not_promised_to_save_power(status, stay_on, watts):
    own = server("probe", "a", 1, flavor="probe", status=status)
    result = decision(cloud(*spread(1, 3), own), scope={"host_flavors": ("probe",)})
    plan = result.plan
    assert (plan.to_disable, plan.stay_on, plan.saving_watts) == (("a",), stay_on, watts)
    assert ("saving" in headline(plan, DEFAULTS)) == bool(watts)


def test_a_cloud_where_every_host_is_nearly_idle_is_consolidated():
    plan = decision(cloud(*spread(*[1] * 20, vcpus=1)), DEFAULTS).plan
    assert (len(plan.released), plan.released_bound) == (17, 17)


def test_113_hosts_with_15769_servers_are_planned_within_the_time_limit():
    rng = random.Random(15)
    servers = [server(str(n), f"h{n % 113}", rng.choice([1, 2, 4])) for n in range(15_769)]
    plan = decision(cloud(*(host(f"h{n}", 512) for n in range(113)), *servers)).plan
    assert (len(plan.released), plan.notes) == (plan.released_bound, ())
    assert plan.released


@pytest.mark.parametrize("config", [BARE, DEFAULTS])
@pytest.mark.parametrize("seed", range(8))
def test_a_second_run_over_an_unchanged_cloud_makes_no_move(seed, config):
    rig = Rig(sample_cloud(18, 70, seed=seed), config)
    assert rig.run().moved
    rig.cloud.writes.clear()
    rig.clock.sleep(86_400)  # past every cooldown
    rig.run()
    assert rig.cloud.writes == []


def test_the_solver_drains_no_host_that_the_reserve_would_then_keep_on():
    plan = decision(cloud(*spread(2, 2, 2)), DEFAULTS).plan
    assert (len(plan.migrations), plan.disable) == (2, plan.released)


def test_the_reserve_keeps_room_for_the_largest_flavor_in_use():
    parts = [*spread(3, 3, 3, 0), host("e"), server("e1", "e", 12)]
    result = decision(cloud(*parts), reserve={"spare_percent": 1})
    awake = set(result.after.free) - set(result.plan.disable)
    assert max(result.after.free[name]["VCPU"] for name in awake) >= 12
    assert len(awake) == 3


def test_relief_moves_the_fewest_servers_that_cure_the_host():
    loads = {"a1": 1, "a2": 1, "a3": 4, "a4": 4, "a5": 6}
    busy = [server(n, "a", 3, cpu_used=v, cpu_sustained=v) for n, v in loads.items()]
    plan = decision(cloud(host("a"), *busy, *spread(0, 1, 1)[1:]), DEFAULTS).plan
    assert ([move.relief for move in plan.migrations], plan.released) == ([True], ())


def test_a_peak_that_does_not_last_gets_no_relief():
    peaky = [server(f"a{n}", "a", 8, cpu_used=8, cpu_sustained=2) for n in (1, 2)]
    assert moves(decision(cloud(host("a"), host("b"), *peaky), DEFAULTS).plan) == []


def test_a_plan_with_no_moves_says_why():
    plan = decision(cloud(*spread(7, 7))).plan
    assert headline(plan, DEFAULTS).endswith("reason is 'needed', which keeps 2 hosts enabled.")
    assert "lack 12 vCPUs" in plan.blockers[0].example


def test_blockers_are_ranked_by_the_hosts_that_they_cost():
    stuck = [server(f"{n}9", n, status="SHUTOFF") for n in "abc"]
    plan = decision(cloud(*spread(0, 0, 0, 0), *stuck, server("d9", "d", locked=True))).plan
    assert [(b.rule, b.keeps, b.costs) for b in plan.blockers] == [
        ("server not running", 3, 3),
        ("locked server", 1, 1),
    ]


def test_explain_names_the_budget_and_suggests_the_nearest_name():
    result = decision(cloud(*spread(1, 2, 3), host("compute-9")), budget={"max_migrations": 2})
    assert result.find("b").rule == "budget"
    with pytest.raises(InputError, match="Did you mean 'compute-9'"):
        result.find("compute9")


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"source": "b"}, "a1 is on a, not on b"),
        ({"destination": "c"}, "c lacks 2 vCPUs"),
        ({"destination": "z"}, "host z no longer exists"),
        ({"waits_for": (0,)}, "waits for itself or for a later migration"),
    ],
)
def test_verification_finds_an_unsafe_step(change, fault):
    rules, move = (
        Rules(CloudView(cloud(*spread(1, 1, 8)), BARE)),
        Move(server="a1", source="a", destination="b"),
    )
    assert replay(Plan(migrations=(move,), released=("a",)), rules)[1] == []
    assert fault in replay(Plan(migrations=(replace(move, **change),), released=()), rules)[1][0]


@pytest.mark.parametrize(
    ("fields", "storage", "released", "copied"),
    [({}, None, "b", 14), ({}, "ceph", "a", 2), ({"disk_gb": 1}, None, "a", 3)],
)
def test_among_equal_plans_the_one_that_copies_least_wins(fields, storage, released, copied):
    hosts = [host(name, shared_storage=storage) for name in "ab"]
    guests = server("a1", "a", 2, **{"disk_gb": 500} | fields), server("b1", "b", 4, disk_gb=10)
    plan = decision(cloud(*hosts, *guests)).plan
    assert (plan.released, plan.copied_gb) == ((released,), copied)
    assert (plan.migrations_bound, plan.optimal) == (1, True)


def test_a_plan_that_must_make_room_first_is_not_called_optimal():
    hosts = host("a", 10), host("b", 10), host("c", 10)
    sizes = {"a1": 6, "b1": 3, "b2": 3, "c1": 4, "c2": 4}
    guests = [server(id_, id_[0], size) for id_, size in sizes.items()]
    held = [Hold(Kind.HOST_COOLDOWN, name) for name in "bc"]
    plan = decision(cloud(*hosts, *guests), holds=held).plan
    assert (plan.released, plan.migrations_bound, plan.optimal) == (("a",), 1, False)
    assert "needs at least 1 migration" in " ".join(particulars(plan))


def test_a_plan_that_leaves_hosts_their_own_servers_claims_no_bound_on_migrations():
    canary = server("canary", "a", 1, flavor="canary")
    plan = decision(cloud(*spread(1, 1, 3), canary), scope={"host_flavors": ("canary",)}).plan
    assert (plan.released, plan.migrations_bound, plan.optimal) == (("b",), None, False)
