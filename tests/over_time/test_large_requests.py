"""Nova places all servers of one request (`--min N`) or none, so the spare stays empty."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from adapters.cloud import RefusedBoot
from moacs_operator.policy.cloud.holds import Kind
from moacs_operator.policy.reserve.requests import Fitting, Request
from tests.support.clouds import OURS, cloud, group, host, server, spread
from tests.support.rig import Rig


def quiet_cloud():
    """Hosts a and b are enabled, with 28 free vCPUs. Six more are off."""
    rig = Rig(cloud(*spread(2, 0, 0, 0, 0, 0, 0, 0)), power={"driver": "ironic"})
    rig.run()
    rig.wait(32)
    assert len(rig.cloud.powered_off) == 6
    return rig


def boot_all_or_none(rig, count, vcpus=8, name="vm", policy=None):
    fake, request = rig.cloud, f"r-{name}-{rig.clock.now()}"
    fake.advance()
    guests = [
        server(f"{request}-{n}", "", vcpus, name=f"{request}-{n}", project=name)
        for n in range(count)
    ]
    fake.groups = [group(policy, *(guest.id for guest in guests))] if policy else []
    for placed, guest in enumerate(guests):
        if not (hosts := [name for name in fake.hosts if fake.accepts(guest, name)]):
            for earlier in guests[:placed]:
                fake.delete_server(earlier.id)
            for each in guests:
                joined = fake.groups[0] if policy else None
                fake.refuse(RefusedBoot(each, fake.now, request=request, group=joined))
            return False
        fake.add_server(replace(guest, host=hosts[0]))
    return True


@pytest.mark.parametrize(
    ("request_", "woken"),
    [
        ({"count": 5}, 1),
        ({"count": 12}, 5),
        ({"count": 6, "vcpus": 1, "policy": "anti-affinity"}, 4),
    ],
)
def test_a_large_request_succeeds_at_the_second_try_and_no_more_hosts_come(request_, woken):
    rig = quiet_cloud()
    assert not boot_all_or_none(rig, **request_)
    rig.wait(5)
    (alarm,) = rig.journal.holds(Kind.REFUSED_BOOT).all
    assert f"a request for {request_['count']} servers" in alarm.reason
    assert len(rig.sent("turn_on")) == woken
    rig.clock.sleep(90 * 60)
    rig.run()
    assert boot_all_or_none(rig, **request_)


def test_retries_while_hosts_boot_add_nothing_but_another_tenants_request_does():
    rig = quiet_cloud()
    for _ in range(3):
        assert not boot_all_or_none(rig, 7)
        rig.wait(0.5)
    assert len(rig.sent("turn_on")) == 2
    assert not boot_all_or_none(rig, 4, name="other")
    rig.wait(5)
    assert boot_all_or_none(rig, 7) and boot_all_or_none(rig, 4, name="other")


def test_a_request_that_the_whole_cloud_cannot_hold_powers_on_nothing():
    rig = quiet_cloud()
    assert not boot_all_or_none(rig, 16)
    rig.wait(5)
    assert (rig.sent("turn_on"), rig.journal.demand.since(0)) == ([], [])


def test_refused_servers_count_once_in_the_history_of_demand():
    rig = quiet_cloud()
    for _ in range(2):
        boot_all_or_none(rig, 5)
        rig.wait(1)
    changes = [n for _, _, minutes in rig.journal.demand.since(0) for n in minutes[""]["VCPU"] if n]
    assert changes == [40, -40]


def test_a_host_that_is_being_emptied_comes_back_for_a_request():
    parts = *spread(1, 2, 2), host("z", **OURS)
    rig = Rig(cloud(*parts), migrate_seconds=600)
    rig.after("migrate", lambda: boot_all_or_none(rig, 3))
    outcome = rig.run()
    assert (outcome.disabled, rig.sent("enable")) == ([], [("a",)])
    assert boot_all_or_none(rig, 3)


@given(st.lists(st.integers(0, 9), min_size=1, max_size=5), st.lists(st.integers(1, 6), max_size=6))
def test_requests_of_one_size_are_placed_whenever_they_fit_and_never_overfill(spaces, counts):
    free = {f"h{n}": {"VCPU": 2 * space + 1} for n, space in enumerate(spaces)}
    fitting, left = Fitting(free, {}), dict(zip(free, spaces, strict=True))
    for count in counts:
        placed = fitting.place(Request(count, {"VCPU": 2}, frozenset(free)))
        assert sum(placed.values()) == (count if count <= sum(left.values()) else 0)
        left = {name: space - placed.get(name, 0) for name, space in left.items()}
        assert min(left.values()) >= 0


def test_a_request_counts_whole_although_nova_fails_its_servers_one_by_one():
    rig, apart = quiet_cloud(), group("anti-affinity", "s0", "s1", "s2", "s3")
    for ids, known in ((apart.members[:1], None), (apart.members[1:], apart)):
        for id_ in ids:
            rig.cloud.refuse(RefusedBoot(server(id_, ""), rig.cloud.now, request="r", group=known))
        rig.wait(0.5)
    assert len(rig.sent("turn_on")) == 2


def test_a_request_that_is_refused_while_hosts_shut_down_gets_them_once_they_are_off():
    rig = Rig(cloud(*spread(2, 0, 0, 0, 0, 0)), power={"driver": "ironic", "off_delay_minutes": 0})
    rig.cloud.shutdown_seconds = 120
    rig.run()
    rig.wait(0.5)
    assert not boot_all_or_none(rig, 8)
    rig.wait(7)
    assert boot_all_or_none(rig, 8)


def twelve_hosts():
    rig = Rig(cloud(*spread(2, *[0] * 11)))
    rig.run()
    rig.wait(0.5)
    return rig


@pytest.mark.parametrize("restarts", [False, True])
def test_a_request_that_has_succeeded_since_gets_no_more_hosts(restarts):
    rig = twelve_hosts()
    assert not boot_all_or_none(rig, 10)
    rig.wait(1)
    assert boot_all_or_none(rig, 10)
    rig.wait(1)
    if restarts:
        rig.restart()
        rig.wait(1)
    assert len(rig.disabled) == 5
    assert not boot_all_or_none(rig, 8, name="other")
    rig.wait(1)
    assert boot_all_or_none(rig, 8, name="other")


def test_many_single_servers_all_get_a_host_although_one_would_fit_by_now():
    rig = twelve_hosts()
    refused = [n for n in range(13) if not boot_all_or_none(rig, 1, name=f"tenant{n}")]
    rig.cloud.delete_server(max(rig.where))
    rig.wait(0.5)
    assert len(refused) == 10
    assert all(boot_all_or_none(rig, 1, name=f"tenant{n}") for n in refused)


def test_a_request_that_keeps_failing_for_another_reason_does_not_keep_hosts_enabled():
    rig = twelve_hosts()
    for attempt in range(18):
        for number in range(12):
            guest = server(f"{attempt}-{number}", "", 8)
            rig.cloud.refuse(RefusedBoot(guest, rig.cloud.now, request=str(attempt)))
        rig.wait(0.5)
        rig.clock.sleep(570)
        rig.actor.journal.release(rig.journal.holds(Kind.HOST_COOLDOWN).all)
        rig.run()
    assert (len(rig.sent("enable")), len(rig.disabled)) == (5, 10)
