"""Nova refuses to live-migrate a server with a Manila share, so its host is not emptied."""

import pytest

from adapters.errors import Unavailable
from adapters.fake.server import Outage
from adapters.openstack.reader import OpenStackReader
from tests.support.clouds import cloud, decision, host, server

VIRTIOFS, FILE_BACKED = "COMPUTE_STORAGE_VIRTIO_FS", "COMPUTE_MEM_BACKING_FILE"


def with_a_share(serve, traits=(VIRTIOFS, FILE_BACKED), **fields):
    hosts = (host(name, traits=traits) for name in "ab")
    servers = server("a1", "a", **fields), server("a2", "a"), server("b1", "b", 8, locked=True)
    served = serve(cloud(*hosts, *servers))
    served.nova.shares["a1"] = ["home"]
    return served, OpenStackReader(served.api(attempts=1), concurrency=1)


def asked(served):
    return [call.split("/")[-2] for call in served.calls if call.endswith("/shares")]


def test_no_neighbor_of_a_server_with_a_share_is_migrated(serve):
    _, reader = with_a_share(serve)
    result = decision(reader.snapshot())
    assert result.plan.migrations == ()
    assert result.find("a").reasons == ("a1 has a Manila share, so moacs does not migrate it",)


@pytest.mark.parametrize(
    ("traits", "page_size", "expected"),
    [((VIRTIOFS,), None, []), ((FILE_BACKED,), "2M", []), ((VIRTIOFS,), "2M", ["a1"])],
)
def test_only_servers_that_can_have_a_share_are_asked(serve, traits, page_size, expected):
    served, reader = with_a_share(serve, traits, page_size=page_size)
    reader.snapshot()
    assert asked(served) == expected


@pytest.mark.parametrize("lacks", ["Manila", "API 2.97"])
def test_a_cloud_that_cannot_attach_shares_is_not_asked(serve, lacks):
    served, reader = with_a_share(serve)
    if lacks == "Manila":
        del served.catalog["shared-file-system"]
    else:
        served.nova.newest = (2, 96)
    reader.snapshot()
    assert asked(served) == []


def test_a_server_is_asked_again_only_if_it_has_changed_or_is_stopped(serve):
    served, reader = with_a_share(serve, status="SHUTOFF")
    reader.snapshot()
    served.calls.clear()
    served.nova.shares = {"a2": ["home"]}
    served.nova.overrides["a2"] = {"updated": "2030-01-01T00:00:00Z"}
    assert [s.id for s in reader.snapshot(["a", "b"]).servers if s.unmodelled] == ["a2"]
    assert asked(served) == ["a1", "a2"]


def test_a_failure_keeps_the_servers_in_place_and_does_not_end_the_reading(serve):
    served, reader = with_a_share(serve)
    served.outages.append(Outage(".*/shares", times=2))
    assert (all(s.unmodelled for s in reader.snapshot().servers), len(asked(served))) == (True, 1)
    with pytest.raises(Unavailable):
        reader.snapshot(["a"])
    assert [s.id for s in reader.snapshot().servers if s.unmodelled] == ["a1"]


def test_a_user_who_may_not_see_shares_still_gets_a_plan(serve):
    served, reader = with_a_share(serve)
    served.outages.append(Outage(".*/shares", 403))
    assert decision(reader.snapshot()).plan.released == ("a",)
