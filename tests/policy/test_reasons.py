"""What each rule says. Scripts count the names of rules, and operators act on the texts."""

import pytest
from msgspec.structs import replace

from adapters.snapshot import ENCRYPTED_VOLUME, HUGE_PAGES, PINNED_CPUS, RESERVED
from moacs_operator.policy.cloud.holds import Hold, Holds, Kind
from moacs_operator.policy.cloud.resources import CPU_LOAD, MEMORY_LOAD
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.rules.plan_options import PlanOptions
from moacs_operator.policy.rules.rulebook import Rules
from moacs_operator.policy.rules.state import CloudState
from moacs_operator.policy.verify import replay
from tests.support.clouds import OURS, THEIRS, cloud, configured, group, host, plan_of, server


def rules_for(a=(), b=(), a1=(), extra=(), holds=(), draining=(), **sections):
    parts = host("a", **dict(a)), host("b", **dict(b)), server("a1", "a", **dict(a1)), *extra
    return Rules(
        CloudView(cloud(*parts), configured(**sections), Holds(holds)),
        PlanOptions(draining=frozenset(draining)),
    )


def held(kind, subject, other=""):
    return {"holds": [Hold(kind, subject, "WHY", other=other)]}


def said(reason):
    return reason and f"{reason.code}: {reason.text}"


def said_of_the_move(**setting):
    return said(CloudState(rules_for(**setting)).why_not("a1", "b"))


LEAK = {"leaked": {"x": {"VCPU": 1}}}
NUMA = {"a1": {"numa_nodes": 2}, "scope": {"also_move": ("numa",)}}
PAGES = {"numa_nodes": 1, "page_size": "2048"}
MISTYPED = "may be the intended target of an exclusion in [scope] that matches nothing"
PINS = {
    "busy server: a1 is busy (rebooting)": {"a1": {"task": "rebooting"}},
    "server not running: a1 is SHUTOFF, and [scope] also_move does not include stopped": {
        "a1": {"status": "SHUTOFF"}
    },
    "locked server: a1 is locked, and [scope] also_move does not include locked": {
        "a1": {"locked": True}
    },
    "locked server: a1 is locked, and [scope] also_move does not include locked, numa": {
        "a1": {"locked": True, "numa_nodes": 1}
    },
    "out of scope: a is excluded by [scope] exclude_hosts": {
        "a": {"node": "node-1.example.org"},
        "scope": {"exclude_hosts": ("node-1.*",)},
    },
    "out of scope: a is excluded by [scope] exclude_aggregates": {
        "a": {"aggregates": ("databases",)},
        "scope": {"exclude_aggregates": ("databases",)},
    },
    "out of scope: a is excluded by [scope] hosts": {"scope": {"hosts": ("b",)}},
    "out of scope: a is excluded by [scope] zones": {
        "b": {"zone": "east"},
        "scope": {"zones": ("east",)},
    },
    "out of scope: a is excluded by [scope] aggregates": {
        "b": {"aggregates": ("web",)},
        "scope": {"aggregates": ("web",)},
    },
    f"mistyped exclusion: a1 is on a, which {MISTYPED}": {
        "a": {"aggregates": ("databases",)},
        "scope": {"exclude_aggregates": ("database",)},
    },
    "unmodelled server: a1 has pinned CPUs and huge pages, "
    "and [scope] also_move does not include numa": {
        "a1": {"numa_nodes": 1, "unmodelled": (PINNED_CPUS, HUGE_PAGES)}
    },
    "encrypted volume: a1 has an encrypted volume, and [scope] may_read_volume_keys is off": {
        "a1": {"unmodelled": (ENCRYPTED_VOLUME,)}
    },
    "cold fault: a1 is not migrated, because an earlier cold migration caused damage: WHY": held(
        Kind.COLD_FAULT, ""
    )
    | {"a1": {"status": "SHUTOFF"}, "scope": {"also_move": ("stopped",)}},
    "unmodelled server: a1 has X and Y, so moacs does not migrate it": {
        "a1": {"unmodelled": ("X", "Y")}
    },
    "pinned server: a1 is marked as not movable": {"a1": {"movable": False}},
    "opt-out: a1 has an opt-out in its metadata": {"a1": {"opted_out": True}},
    "opt-out: a1 is in project p, which [scope] excludes": {
        "a1": {"project": "p"},
        "scope": {"exclude_projects": ("p",)},
    },
    "opt-out: a1 has flavor f[1], which [scope] excludes": {
        "a1": {"flavor": "f[1]"},
        "scope": {"exclude_flavors": ("f[1]",)},
    },
    "server too large: a1 has more memory than [scope] largest_server_mb": {
        "scope": {"largest_server_mb": 1}
    },
    "affinity: a1 must stay with the rest of affinity group db": {
        "extra": [group("affinity", "a1", "elsewhere")]
    },
    "affinity: a1 must stay with the rest of soft-affinity group db": {
        "extra": [server("a2", "a"), group("soft-affinity", "a1", "a2")]
    },
    "quarantine: a1 is in quarantine: WHY": held(Kind.SERVER_QUARANTINE, "a1"),
    "stalled migration: a1 is in a migration: WHY": held(Kind.STALLED, "a1"),
    "failing source: a1 stays on a: WHY": held(Kind.FAILING_SOURCE, "a"),
    "failing server: a1 failed to migrate: WHY": held(Kind.FAILING_SERVER, "a1"),
}
DESTINATIONS = {
    "out of scope: b is bare metal": {"b": {"hypervisor_type": "ironic"}},
    f"Masakari: b is {RESERVED}": {"b": {"claimed": RESERVED}},
    f"mistyped exclusion: b {MISTYPED}": {
        "b": {"node": "compute-two"},
        "scope": {"exclude_hosts": ("compute-tow",)},
    },
    "NUMA nodes: b does not show its NUMA nodes": NUMA,
    "NUMA nodes: b has too few NUMA nodes, or too few CPUs per node": NUMA
    | {"b": {"numa_nodes": 1}},
    "huge pages: b is not known to have huge pages (see [nova] huge_pages)": NUMA
    | {"a1": {"numa_nodes": 1, "page_size": "large"}, "b": {"numa_nodes": 1}},
    "Blazar: b is leased, or kept for leases, by Blazar": {"b": {"aggregates": ("freepool",)}},
    "drained: b is being drained": {"draining": ["b"]},
    "huge pages: b seems to have too few free pages of 2048 KiB, "
    "because Nova refused a similar server": NUMA
    | held(Kind.REFUSED_PAIR, "a2", "b")
    | {
        "a1": PAGES,
        "b": {"numa_nodes": 1},
        "extra": [server("a2", "a", **PAGES), server("b1", "b", **PAGES)],
    },
    "quarantine: b is in quarantine: WHY": held(Kind.HOST_QUARANTINE, "b"),
    "asleep: b is already disabled by moacs": {"b": OURS},
    "disabled by others: b was disabled by someone else: new disks, ticket 4711": {"b": THEIRS},
    "disabled by others: b was disabled by someone else: no reason given": {
        "b": {"enabled": False}
    },
    "host down: the compute service of b is down": {"b": {"up": False}},
    "host down: the compute service of b is forced down": {"b": {"forced_down": True}},
    "network fault: b cannot take servers: WHY": held(Kind.NETWORK_FAULT, "b"),
    "hypervisor fault: b cannot take servers: WHY": held(Kind.HYPERVISOR_FAULT, "b"),
    "failing destination: b is not used as a destination: WHY": held(Kind.FAILING_DESTINATION, "b"),
    "refused by Nova: b was recently refused by Nova for this server": held(
        Kind.REFUSED_PAIR, "a1", "b"
    ),
    "neighborhood: b is in another neighborhood or zone": {"b": {"zone": "west"}},
    "hypervisor: b runs another type of hypervisor": {"b": {"hypervisor_type": "VMware"}},
    "hypervisor: b runs an older hypervisor": {"a": {"hypervisor_version": 9}},
    "storage: b uses different storage: it has the pool ceph, and the source has local disks": {
        "b": {"shared_storage": "ceph"}
    },
    "CPU features: b has a CPU without p, q, r, s": {"a": {"cpu_features": tuple("tsrqp")}},
    "CPU model: b has a different CPU, and [nova] host_passthrough is set": {
        "b": {"cpu_model": "Icelake"},
        "nova": {"host_passthrough": True},
    },
    "traits: b lacks the trait T": {"a1": {"required_traits": ("T",)}},
    "traits: b has the forbidden trait T": {
        "a1": {"forbidden_traits": ("T",)},
        "b": {"traits": ("T",)},
    },
    "max_unit: b allows at most 1 vCPU per server": {"b": {"max_unit": {"VCPU": 1}}},
    "anti-affinity: b has an allocation for another member of the server group": {
        "b": LEAK,
        "extra": [group("anti-affinity", "a1", "x")],
    },
}


@pytest.mark.parametrize("text", PINS | DESTINATIONS)
def test_why_a_server_cannot_move(text):
    assert said_of_the_move(**(PINS | DESTINATIONS)[text]) == text


@pytest.mark.parametrize(
    "setting",
    [
        {"scope": {"largest_server_mb": 2048}},
        {"a1": {"project": "p"}, "scope": {"exclude_projects": ("q",), "exclude_flavors": ("X*",)}},
        {"b": {"max_unit": {"DISK_GB": 0, "VCPU": 2}}},
        {"b": LEAK, "extra": [group("anti-affinity", "a1", "other")]},
        {"b": {"leaked": {"a1": {"VCPU": 2}}}, "extra": [group("anti-affinity", "a1", "x")]},
        {"extra": [server("b1", "b"), group("soft-affinity", "a1", "b1")]},
        {
            "extra": [server("a2", "a"), group("soft-affinity", "a1", "a2")],
            "scope": {"honor_soft_groups": False},
        },
        {
            "a": {"zone": "east", "aggregates": ("x", "y")},
            "b": {"zone": "east", "aggregates": ("x", "y")},
            "scope": {"hosts": ("a", "b"), "zones": ("e*",), "aggregates": ("y",)},
        },
        held(Kind.REFUSED_PAIR, "other", "b"),
        held(Kind.FAILING_SOURCE, "b"),
        held(Kind.FAILING_DESTINATION, "a"),
        held(Kind.NETWORK_FAULT, "a"),
    ],
)
def test_a_rule_forbids_no_more_than_it_says(setting):
    assert said_of_the_move(**setting) is None


def test_a_server_is_held_by_the_failing_source_that_it_is_on_now():
    state = CloudState(rules_for(**held(Kind.FAILING_SOURCE, "b")))
    state.move("a1", "b")
    assert state.why_not("a1", "a").code == "failing source"


def test_a_server_from_a_lone_host_may_go_back_to_it():
    state = CloudState(rules_for(a={"aggregates": ("odd",)}, extra=[host("c"), server("b1", "b")]))
    assert state.why_not("b1", "a").code == "neighborhood"
    state.move("a1", "b")
    assert state.why_not("a1", "a") is None


@pytest.mark.parametrize(
    ("setting", "text"),
    [
        (held(Kind.HOST_COOLDOWN, "a"), "host cooldown: a is in its cooldown: WHY"),
        (
            held(Kind.POWER_CYCLE, "a") | {"budget": {"max_power_cycles_per_week": 1}},
            "power cycles: a has reached [budget] max_power_cycles_per_week = 1",
        ),
        (
            held(Kind.PORTS_DOWN, "b1", "a"),
            "ports down: b1 lost its network, and must migrate back to a",
        ),
        (
            {"a": LEAK},
            "leaked allocation: Placement has an orphaned allocation on a for x, "
            "which is not a server on that host. "
            "If no migration is running, try `nova-manage placement audit`",
        ),
    ],
)
def test_why_a_host_is_not_released(setting, text):
    rules = rules_for(**setting)
    assert [said(rules.must_stay(each)) for each in rules.cloud.hosts.values()] == [text, None]


def test_a_plan_that_disables_a_host_that_must_stay_is_refused():
    _, faults = replay(plan_of(("a1", "b")), rules_for(**held(Kind.HOST_COOLDOWN, "a")))
    assert faults == ["a is in its cooldown: WHY"]


WELL_USED = "well used: a is 50% full, which is over [scope] underused_percent"
HALF = {"scope": {"underused_percent": 50}}


@pytest.mark.parametrize(
    ("setting", "text"),
    [
        (
            held(Kind.WOKEN, "b"),
            "sleep delay: b was enabled recently (WHY), "
            "so no host of the same reserve is disabled yet",
        ),
        (held(Kind.WOKEN, "removed"), None),
        (HALF | {"a1": {"vcpus": 8, "memory_mb": 1, "cpu_used": 0}}, WELL_USED),
        (HALF | {"a1": {"cpu_used": 8}}, WELL_USED),
        (HALF | {"a1": {"memory_used_mb": 8192}}, WELL_USED),
        (HALF | {"a": {"resources": {"X": 2}}, "a1": {"resources": {"X": 1}}}, WELL_USED),
        (HALF | {"a1": {"cpu_used": 7.999}}, None),
        (HALF | {"a": {"disk_gb": 9, "resources": {"X": 1}}, "a1": {"disk_gb": 9}}, None),
    ],
)
def test_why_a_host_takes_no_part(setting, text):
    rules = rules_for(**setting)
    assert said(rules.left_out(rules.cloud.hosts["a"])) == text


def test_new_holds_apply_to_a_copy_of_the_rules():
    rules = rules_for()
    later = rules.with_holds(Holds([Hold(Kind.SERVER_COOLDOWN, "a1")]))
    assert (
        said(later.rest(rules.cloud.servers["a1"])) == "server cooldown: a1 was migrated recently"
    )
    assert rules.rest(rules.cloud.servers["a1"]) is None


def test_a_leaked_allocation_counts_as_a_busy_server():
    leaked = {"x": {"VCPU": 2, "MEMORY_MB": 100, "X": 3}, "y": {"DISK_GB": 4}}
    a = {"memory_mb": 1000, "disk_gb": 9, "leaked": leaked}
    rules = rules_for(a=a, load={"cpu_target_percent": 50, "memory_target_percent": 80})
    assert rules.capacity(rules.cloud.hosts["a"]) == {
        **{"VCPU": 14, "MEMORY_MB": 900, "DISK_GB": 5, "X": -3},
        **{CPU_LOAD: 6000, MEMORY_LOAD: 700},
    }


def test_a_server_that_was_resized_since_the_reading_counts_at_its_new_size():
    rules = rules_for(a1={"cpu_used": 1})
    known = rules.cloud.servers["a1"]
    later = [known, replace(known, cpu_used=None), replace(known, vcpus=4, cpu_used=None)]
    assert [rules.demand(each)[CPU_LOAD] for each in later] == [1000, 1000, 4000]
