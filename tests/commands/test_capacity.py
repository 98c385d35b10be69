"""`moacs hosts`, `moacs capacity` and `moacs make-room`, on snapshots and over HTTP."""

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from adapters.clock import SimulatedClock
from adapters.cloud import Flavor
from adapters.fake.cloud import FakeCloud
from adapters.fake.sample import sample_cloud
from moacs_operator.policy.capacity.fits import find_flavor
from moacs_operator.policy.capacity.loss import if_lost
from moacs_operator.policy.capacity.usage import capacity_of
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.rules.rulebook import Rules
from tests.support.clouds import DEFAULTS, OURS, THEIRS, cloud, group, host, server, spread
from tests.support.maintenance import boot, fitting
from tests.support.processes import inline, inline_json, quick_conf

SITE = cloud(
    host("a", zone="east", aggregates=("rack1",)),
    host("b", zone="east"),
    host("off", zone="east", up=False, **OURS),
    host("theirs", zone="east", **THEIRS),
    host("w", zone="west"),
    server("a1", "a", 12, flavor="large"),
    server("b1", "b", 8, flavor="medium"),
    server("w1", "w", 2, flavor="small"),
)


@pytest.fixture(params=["snapshot", "cloud"])
def source(request, serve, tmp_path):
    if request.param == "cloud":
        fake = serve(SITE).cloud
        yield ()
        assert fake.writes == []
    else:
        (tmp_path / "cloud.json").write_bytes(msgspec.json.encode(SITE))
        yield "--snapshot", tmp_path / "cloud.json"


def test_hosts_lists_each_state_with_its_reason_and_use(source):
    hosts = {row["name"]: row for row in inline_json("hosts", *source)["hosts"]}
    assert len({hosts[name]["state"] for name in ("a", "off", "theirs")}) == 3
    assert (hosts["a"]["vcpus_used"], hosts["theirs"]["reason"]) == (12, THEIRS["disabled_reason"])
    assert inline("hosts", *source).stdout.startswith("5 hosts: 3 ")


def test_capacity_adds_up_for_each_zone_and_counts_each_flavor(source):
    east, _ = inline_json("capacity", *source)["zones"]
    vcpus = east["resources"]["VCPU"]
    parts = [vcpus[part] for part in ("total", "used", "free", "after_waking", "unavailable")]
    assert (parts, vcpus["reserved"] > 0) == ([64, 20, 12, 16, 16], True)
    assert [(f["flavor"], f["fits_now"], f["fits_after_waking"]) for f in east["flavors"]] == [
        ("small", 6, 14),
        ("medium", 1, 3),
        ("large", 0, 1),
    ]
    assert "Zone west" in inline("capacity", *source).stdout


@pytest.mark.parametrize("flavor", ["medium", "8x8192"])
def test_a_flavor_is_a_name_or_a_size(source, flavor):
    found = inline_json("capacity", "--flavor", flavor, *source)
    assert (found["fits_now"], found["fits_after_waking"]) == (2, 4)


def test_lose_answers_first_and_then_gives_the_reason(source):
    yes, why, *_ = inline("capacity", "--lose", "rack1", *source).stdout.splitlines()
    assert (yes.startswith("Yes"), "enabled off" in why) == (True, True)
    assert inline("capacity", "--lose", "a", "b", *source).stdout.startswith("No")
    assert inline_json("capacity", "--lose", "w", *source)["survives"] is False


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("capacity --flavor smal", "Did you mean 'small'"),
        ("capacity --flavor 0x512", "8x65536"),
        ("capacity --lose rack2", "rack1"),
        ("capacity a", "--lose"),
        ("make-room small --count 0", "--count"),
        ("make-room small --zone est", "Did you mean"),
        ("make-room small --at 2020-01-01T00:00", "has passed"),
        ("make-room small --at soon", "not a time"),
        ("make-room small --for 0h", "not a duration"),
        ("drain a --to a", "Name another host"),
        ("roll a", "--exec"),
        ("roll a --exec ./missing", "not a program"),
        ("roll a --exec true --at-once 0", "--at-once"),
    ],
)
def test_bad_input_is_refused_with_its_remedy(serve, words, said):
    fake = serve(SITE).cloud
    assert (said in inline(*words.split(), status=2).stderr, fake.writes) == (True, [])


@settings(max_examples=20)
@given(st.integers(2, 9), st.integers(2, 24), st.integers(4, 96))
def test_the_count_is_what_the_fake_cloud_boots(hosts, vcpus, gib):
    snapshot, size = sample_cloud(hosts, hosts * 3), f"{vcpus}x{gib * 1024}"
    (said,) = capacity_of(Rules(CloudView(snapshot, DEFAULTS)), [find_flavor(size, ())]).flavors
    fake, booted = FakeCloud(snapshot, SimulatedClock()), 0
    while boot(fake, size, f"new{booted}"):
        booted += 1
    assert said.fits_now == booted


@pytest.mark.parametrize(
    ("parts", "survives"),
    [
        ((*spread(4, 4),), True),  # no load target counts
        ((*spread(4, 5),), False),
        ((*spread(0, 0), server("x", "a", status="SUSPENDED", locked=True)), True),
        ((*spread(1, 1), group("anti-affinity", "a1", "b1")), False),
        ((*spread(1, 1), group("soft-anti-affinity", "a1", "b1")), True),
        ((*spread(2, 0), group("affinity", "a1", "a2")), True),
        ((*spread(2, 7, 7), group("affinity", "a1", "a2")), False),
        ((*spread(0, 5, 5), server("x", "a", 8)), False),  # only after other servers migrate
    ],
)
def test_lose_follows_the_rules_of_an_evacuation(parts, survives):
    assert if_lost(CloudView(cloud(*parts), DEFAULTS), ("a",)).survives == survives


def test_make_room_shows_its_plan_does_it_and_books_it(serve, tmp_path):
    fake, conf = serve(cloud(*spread(4, 3, 4))).cloud, quick_conf(tmp_path)
    plan = inline_json("make-room", "12x12288", "--dry-run", *conf)
    assert (len(plan["migrations"]), fake.writes) == (1, [])
    assert (
        "cannot make room" in inline("make-room", "12x12288", "--count=3", *conf, status=1).stderr
    )
    booked = inline_json("make-room", "12x12288", "--at", "3h", "--for", "2h", *conf)
    assert ("No daemon" in booked["outcome"]["notes"][-1], fake.writes) == (True, [])
    assert booked["id"] in inline("status", *conf, status=None).stdout
    inline("make-room", "12x12288", *conf)
    assert fitting(fake, "12x12288") == 1
    assert inline_json("status", "--clear", booked["id"], *conf)["operations"] == []


@pytest.mark.parametrize(
    ("key", "survives"), [("rack", True), ("failure_domain", True), ("ssd", False)]
)
def test_lose_ignores_only_metadata_that_names_a_place(key, survives):
    hosts = host("a", aggregates=("one",)), host("b", aggregates=("two",))
    snapshot = cloud(
        *hosts, server("x", "a"), aggregate_metadata={"one": {key: "1"}, "two": {key: "2"}}
    )
    assert if_lost(CloudView(snapshot, DEFAULTS), ("a",)).survives == survives


def test_lose_warns_that_nova_does_not_evacuate_an_affinity_group():
    view = CloudView(cloud(*spread(2, 0), group("affinity", "a1", "a2")), DEFAULTS)
    assert "refuses to evacuate" in if_lost(view, ("a",)).notes[0]


@pytest.mark.filterwarnings("ignore:'setParseAction' deprecated")
@pytest.mark.parametrize(
    ("spec", "fits"),
    [("ssd", 1), ("s== ssd", 1), ("<or> ssd <or> hdd", 2), (">= 2", 0), ("s!= x", 2)],
)
def test_a_flavor_fits_only_in_the_aggregates_that_its_extra_specs_match(spec, fits):
    hosts = (host(name, aggregates=(name,)) for name in ("ssd", "hdd"))
    metadata = {name: {"disk": name} for name in ("ssd", "hdd")}
    view = CloudView(cloud(*hosts, host("plain"), aggregate_metadata=metadata), DEFAULTS)
    flavor = Flavor(server("new", "new", 16), {"disk": spec})
    assert capacity_of(Rules(view), [flavor]).flavors[0].fits_now == fits


@pytest.mark.parametrize(
    ("text", "said"), [(b"echo\n", "#!"), (b"#!/bin/sh\r\necho\r\n", "Windows")]
)
def test_a_script_that_cannot_start_is_refused_before_any_host_is_drained(tmp_path, text, said):
    (script := tmp_path / "patch").write_bytes(text)
    script.chmod(0o755)
    assert said in inline("roll", "a", "--exec", script, status=2).stderr
