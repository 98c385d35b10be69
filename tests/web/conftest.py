import pytest

from tests.support.clouds import BARE, cloud, spread
from tests.support.rig import Rig
from tests.support.web import Web


@pytest.fixture
def web_of(serve):
    def make(*parts, policy="", **sections):
        sections["run"] = {"dry_run": False} | sections.get("run", {})
        rig = Rig(cloud(*parts or spread(1, 3, 0)), BARE, **sections)
        return Web(rig, serve(cloud()), policy)

    return make


@pytest.fixture
def web(web_of):
    """A plan waits, which empties the host a, and disables a and c."""
    found = web_of(run={"approval": True})
    found.rig.run()
    return found
