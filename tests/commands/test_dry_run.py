"""A dry run holds no object that can change the cloud."""

import gc
from types import FunctionType, ModuleType

import keystoneauth1.session
import pytest

from adapters.errors import MoacsError
from adapters.openstack.client.session import ReadOnlySession
from moacs_operator.operations.cycle import dry_run
from moacs_operator.runtime.control import Control
from moacs_operator.wiring import Site
from tests.support.clouds import cloud, configured, spread

WRITES = ("write", "migrate", "disable", "enable", "set_maintenance", "turn_on", "turn_off")


def reachable(root):
    """Through attributes, containers, bound methods and closures, but not through any module."""
    found, waiting = {}, [root]
    while waiting:
        if id(each := waiting.pop()) in found or isinstance(each, type | ModuleType):
            continue
        found[id(each)] = each
        if isinstance(each, FunctionType):
            waiting += [each.__closure__, each.__defaults__, each.__kwdefaults__]
        elif type(each).__module__ != "logging":  # its handlers lead to pytest, and so anywhere
            waiting += gc.get_referents(each)
    return found.values()


def writers(root):
    return {
        kind.__name__
        for kind in set(map(type, reachable(root)))
        if (
            kind.__module__.startswith(("adapters.", "moacs_operator.execution."))
            and any(callable(getattr(kind, name, None)) for name in WRITES)
        )
        or (issubclass(kind, keystoneauth1.session.Session) and kind is not ReadOnlySession)
    }


@pytest.mark.parametrize("source", ["diagnostics", "gnocchi"])
def test_no_object_that_a_dry_run_can_reach_is_able_to_write(serve, monkeypatch, source):
    monkeypatch.setattr("adapters.usage.diagnostics._FIRST_GAP_SECONDS", 0)
    served = serve(cloud(*spread(1, 1)))
    site = Site(configured(usage={"source": source}, power={"driver": "ironic"}), None, Control())
    assert dry_run(site.context).plan.migrations
    assert (writers(site), served.cloud.writes) == (set(), [])
    assert {"Api", "Session", "IronicPower"} <= writers(site.actor(lambda: True))
    assert writers(site) == set()


def test_the_connection_of_a_reader_sends_no_write(serve):
    served = serve(cloud(*spread(1)))
    api = Site(configured(), None, Control(), api=served.api()).context.reader.api
    compute = api.connection.compute
    for write in (
        lambda: compute.delete("/servers/a1"),
        lambda: compute.put("/os-services/1", json={}),
        lambda: api.search("compute", "/servers/a1/action", {}),
    ):
        with pytest.raises(MoacsError, match="connection is read-only"):
            write()
    assert [call for call in served.calls if not call.startswith("GET")] == [
        "POST /identity/v3/auth/tokens"
    ]
