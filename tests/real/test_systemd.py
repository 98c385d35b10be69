import re
import subprocess

import pytest

from tests.support.clouds import ROOT
from tests.support.processes import MOACS

pytestmark = pytest.mark.real


def test_the_units_are_valid(tmp_path):
    for unit in (ROOT / "systemd").iterdir():  # the checker wants the command to exist
        (tmp_path / unit.name).write_text(
            unit.read_text().replace("/opt/moacs/bin/moacs", str(MOACS))
        )
    units = [*tmp_path.glob("*.service"), *tmp_path.glob("*.timer")]
    done = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, check=False)
    assert (len(units), done.returncode, done.stdout + done.stderr) == (3, 0, b"")


@pytest.mark.parametrize("unit", ["moacs.service", "moacs-once.service"])
def test_the_exposure_is_at_most_2(unit):
    command = ["systemd-analyze", "security", "--offline=true", ROOT / "systemd" / unit]
    exposure = re.search(
        r"exposure level for \S+ ([\d.]+)", subprocess.check_output(command, text=True)
    )
    assert float(exposure[1]) <= 2.0
