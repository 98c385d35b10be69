import pytest

from tests.support.bmc import Bmc


@pytest.fixture
def bmc(tmp_path):
    with Bmc(tmp_path) as server:
        yield server
