"""Until migrations have worked in a cycle, a fault reaches few servers."""

import pytest

from adapters.fake.cloud import Fault
from tests.support.clouds import BARE, DEFAULTS, cloud, host, server, spread
from tests.support.over_time import live
from tests.support.rig import Rig


def in_flight_at_each_start(rig):
    seen = []
    rig.after("migrate", lambda: seen.append(list(rig.journal.open_moves().values())), times=999)
    return seen


@pytest.mark.parametrize("kind", ["error", "post"])
def test_where_every_migration_breaks_its_server_two_end_in_error(kind):
    rig = Rig(cloud(*spread(*[2] * 12)))
    rig.cloud.faults = {id_: Fault(kind) for id_ in rig.where}
    live(rig, hours=2)
    assert sum(guest.status == "ERROR" for guest in rig.cloud.servers.values()) == 2


def test_the_first_migration_and_the_first_to_each_host_go_alone_and_then_several_run():
    rig = Rig(cloud(*spread(*[3] * 12)), BARE)
    seen = in_flight_at_each_start(rig)
    rig.run()
    assert [len(moves) for moves in seen[:2]] == [1, 1]
    assert max(map(len, seen)) == rig.config.migration.concurrent
    for destination in {to for _, to in rig.sent("migrate")}:
        arriving = [
            sum(move.destination == destination for move in moves)
            for moves in seen
            if moves[-1].destination == destination
        ]
        assert set(arriving[:2]) == {1}


@pytest.mark.parametrize("kind", ["rollback", "precheck"])
@pytest.mark.parametrize("others", [1, 3])
@pytest.mark.parametrize("per_host", [1, 4])
@pytest.mark.parametrize("base", [BARE, DEFAULTS], ids=["bare", "defaults"])
def test_a_bad_destination_gets_four_tries_at_most(base, per_host, others, kind):
    large = ["bad", *(f"good{n}" for n in range(others))]
    on_bad = 16 if base is BARE else 2  # one objective prefers the fullest host, one the emptiest
    stays = (server(f"on-{n}", n, on_bad if n == "bad" else 8, locked=True) for n in large)
    rig = Rig(cloud(*spread(*[per_host] * 6), *(host(n, 64) for n in large), *stays), base)
    rig.cloud.faults = {id_: Fault(kind, destination="bad") for id_ in rig.where}
    live(rig, hours=8, cycle_minutes=60)
    assert 0 < sum(to == "bad" for _, to in rig.sent("migrate")) <= 4
