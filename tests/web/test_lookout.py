"""The view of the cloud from which the reads answer."""

from hypothesis import given, settings
from hypothesis import strategies as st

from moacs_operator.operations.hosts import list_hosts
from moacs_operator.operations.lookout import Lookout
from tests.support.clouds import BARE, THEIRS, cloud, host, server, spread
from tests.support.rig import Rig

NAMES = st.sampled_from("abcd")


def truth(rig):
    recorded = {name: record.state for name, record in rig.journal.hosts().items()}
    return list_hosts(rig.context.view_of(rig.cloud.snapshot()), recorded).hosts


@settings(max_examples=30)
@given(
    st.lists(
        st.tuples(st.sampled_from(["boot", "delete", "move", "disable", "add", "remove"]), NAMES),
        max_size=8,
    )
)
def test_it_follows_changes_by_hand_within_a_check(changes):
    rig = Rig(cloud(*spread(2, 1, 1, 0)), BARE)
    fake, lookout = rig.cloud, Lookout(rig.context)
    lookout.look()
    for number, (change, name) in enumerate(changes):
        there, other = sorted(fake.residents.get(name, ())), max(fake.hosts, key=name.__ne__)
        if change == "add":
            fake.add_host(host(f"new{number}"))
        elif change == "boot" and name in fake.hosts:
            fake.add_server(server(f"new{number}", name, 1))
        elif change == "disable" and name in fake.hosts:
            fake.change_host(name, **THEIRS)
        elif change == "remove" and name == "d" and name in fake.hosts and not there:
            fake.remove_host(name)
        elif change == "delete" and there:
            fake.delete_server(there[0])
        elif change == "move" and there:
            fake.migrate(there[0], other)
            rig.clock.sleep(1)
        lookout.look()
        rig.clock.sleep(30)
        lookout.look()
        assert list(lookout.sight.hosts.values()) == truth(rig)


def test_it_asks_only_after_an_event_or_a_check_and_seldom_reads_everything():
    rig, asked = Rig(cloud(*spread(1, 3)), BARE), []
    lookout = Lookout(rig.context)
    lookout.look()
    rig.run()
    rig.before("services", lambda: asked.append("services"), times=10**6)
    rig.before("flavors", lambda: asked.append("everything"), times=10**6)
    lookout.look()
    assert (list(lookout.sight.hosts.values()), asked) == (truth(rig), ["services"])
    for _ in range(900):
        rig.clock.sleep(1)
        lookout.look()
    assert (asked.count("services"), asked.count("everything")) == (30, 1)


def test_many_changed_hosts_are_read_over_several_looks():
    rig = Rig(cloud(*spread(*[0] * 26)), BARE)
    lookout = Lookout(rig.context)
    lookout.look()
    for name in rig.cloud.hosts:
        rig.cloud.add_server(server(name, name))
    known = []
    for _ in range(2):
        rig.clock.sleep(200)  # Nova lists each change only once
        lookout.look()
        known.append(len(lookout.sight.cloud.servers))
    assert known == [16, 26]


def test_a_host_is_read_twice_for_changes_in_quick_succession_and_none_is_missed():
    rig, reads = Rig(cloud(*spread(1, 1)), BARE), []
    lookout = Lookout(rig.context)
    lookout.look()
    rig.before("snapshot", lambda: reads.append(1), times=10**6)
    for fields in ({"status": "SHUTOFF"}, {"locked": True}, *[{}] * 10):
        if fields:
            rig.cloud.change_server("a1", **fields)
        rig.clock.sleep(30)
        lookout.look()
    found = lookout.sight.cloud.servers["a1"]
    assert (found.status, found.locked, len(reads)) == ("SHUTOFF", True, 2)
