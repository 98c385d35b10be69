"""The reserve's work grows no faster than the cloud, and its shortcuts change no answer."""

import sys
from functools import partial

import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.reserve_clouds import with_groups, with_traits
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.reserve.reserve import keeps_room, reserves_of
from moacs_operator.policy.reserve.room import Gap, Room
from moacs_operator.policy.rules.rulebook import Rules
from moacs_operator.policy.rules.state import CloudState
from tests.support.clouds import DEFAULTS, OURS, cloud, host, server
from tests.support.rig import Rig

CLOUDS = {
    "groups": with_groups,
    "groups, short": partial(with_groups, is_full=True),
    "groups, short, neighborhoods": partial(with_groups, is_full=True, pool_size=4),
    "groups of two a host": partial(with_groups, most_per_host=2),
    "one large group": lambda hosts: with_groups(hosts, most_per_host=2, size=2 * hosts),
    "traits": with_traits,
    "used traits": partial(with_traits, used=True),
    "used traits, short": partial(with_traits, used=True, is_full=True, rack_size=5),
    "used traits, neighborhoods": partial(with_traits, used=True, is_full=True, pool_size=10),
}


def lines_run(work):
    """Unlike time, it is the same on every machine."""
    lines = 0

    def trace(*_):
        nonlocal lines
        lines += 1
        return trace

    earlier = sys.gettrace()
    sys.settrace(trace)
    try:
        work()
    finally:
        sys.settrace(earlier)
    return lines


def ask_everything(snapshot):
    state = CloudState(Rules(CloudView(snapshot, DEFAULTS)))
    for reserve in reserves_of(state).values():
        disabled = [name for name, each in reserve.hosts.items() if not each.enabled]
        room = reserve.room(state)
        reserve.is_whole(room)
        reserve.to_wake(room, disabled)
        free = room.free | reserve.when_empty.only(disabled).free
        room = Room(free, reserve.hosts, state.where)
        reserve.to_disable(room, disabled)
        reserve.why_last_gap(room, disabled)
        reserve.why_last_gap(room, disabled[:1])
        reserve.why_short(room, disabled, to_disable=True)


@pytest.mark.parametrize("name", CLOUDS)
def test_a_reserve_of_four_times_the_size_takes_at_most_five_times_the_work(name):
    small, large = (lines_run(partial(ask_everything, CLOUDS[name](n))) for n in (80, 320))
    assert large <= 5 * small


def test_a_check_of_four_times_the_hosts_and_groups_takes_at_most_five_times_the_work():
    def work(hosts):
        rig = Rig(with_groups(hosts))
        rig.reserve_check.check()  # its journal writes for each disabled host would hide the rest
        rig.restart()
        return lines_run(rig.reserve_check.check), lines_run(rig.reserve_check.check)

    assert all(large <= 5 * small for small, large in zip(work(100), work(400), strict=True))


TRAITS = st.frozensets(st.sampled_from(["CUSTOM_A", "CUSTOM_B", "CUSTOM_C"]), max_size=2)
NAMES, IDS = "abcdef", st.sampled_from("stuvwxyz")
HOSTS = st.dictionaries(st.sampled_from(NAMES), st.tuples(st.integers(-1, 4), TRAITS))
GAPS = st.builds(
    Gap,
    purpose=st.just(""),
    size=st.fixed_dictionaries({"VCPU": st.integers(1, 3)}),
    required=TRAITS,
    forbidden=TRAITS,
    members=st.frozensets(IDS),
    most_per_host=st.integers(1, 2),
    evacuated=IDS | st.just(""),
)


@given(HOSTS, st.dictionaries(IDS, st.sampled_from(NAMES)), st.lists(GAPS, max_size=4))
def test_a_room_finds_the_hosts_that_a_look_at_each_host_finds(hosts, where, gaps):
    room = Room(
        {name: {"VCPU": free} for name, (free, _) in hosts.items()},
        {name: host(name, traits=tuple(traits)) for name, (_, traits) in hosts.items()},
        where,
    )
    for gap in gaps:
        fitting = [
            name
            for name, (free, traits) in hosts.items()
            if free >= gap.size["VCPU"] and gap.required <= traits and not gap.forbidden & traits
        ]
        expected = [
            name
            for name in fitting
            if sum(where.get(member) == name for member in gap.members) < gap.most_per_host
            and name != where.get(gap.evacuated)
        ]
        assert (room.hosts_with(gap), room.first_two_with(gap)) == (expected, expected[:2])
        assert {name for name in NAMES if room.fits_on(name, gap)} == set(fitting)


@given(st.lists(st.tuples(st.integers(1, 16), TRAITS), min_size=1, max_size=4))
def test_a_host_has_a_last_gap_if_the_gap_is_missing_without_that_host(hosts):
    parts = []
    for name, (used, traits) in zip(NAMES, hosts, strict=False):
        parts += [host(name, traits=tuple(traits)), server(f"{name}1", name, used)]
    state = CloudState(Rules(CloudView(cloud(*parts), DEFAULTS)))
    (reserve,) = reserves_of(state).values()
    room = reserve.room(state)
    for name in reserve.hosts:
        lost = [g for g in reserve.missing(room.without([name])) if reserve.could_give(name, g)]
        expected = keeps_room(lost[0].purpose) if lost else None
        assert reserve.why_last_gap(room, [name]) == expected


@given(st.lists(st.tuples(st.integers(0, 16), TRAITS), min_size=2, max_size=6))
def test_the_hosts_to_wake_give_every_gap_that_any_disabled_host_could_give(hosts):
    parts = []
    for name, (used, traits) in zip(NAMES, hosts, strict=False):
        if used < 8:
            parts.append(host(name, traits=tuple(traits), **OURS))
        else:
            own = server(f"{name}1", name, used, required_traits=tuple(traits))
            parts += [host(name, traits=tuple(traits)), own]
    state = CloudState(Rules(CloudView(cloud(*parts), DEFAULTS)))
    (reserve,) = reserves_of(state).values()
    room, disabled = reserve.room(state), [n for n, h in reserve.hosts.items() if not h.enabled]
    woken = reserve.to_wake(room, disabled)
    for gap in reserve.missing(room):
        first = [name for name in disabled if reserve.could_give(name, gap)][:1]
        assert set(first) <= set(woken)
