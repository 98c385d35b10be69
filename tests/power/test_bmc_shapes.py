"""Replies of real BMCs, cut to the least that matters."""

from contextlib import suppress

import pytest

from adapters.power import CloudError
from tests.support.bmc import CHASSIS, ROOT, fault
from tests.support.certificates import Certificate


@pytest.mark.parametrize(
    ("name", "alternative"),
    [("IPMI", None), ("testhost", "testhost")],
    ids=["no alternative name, as Supermicro", "a stock name, as OpenBMC"],
)
def test_a_factory_certificate_works_once_the_operator_trusts_that_very_one(bmc, name, alternative):
    assert bmc.driver(ca_file=bmc.use_tls(Certificate(name, alternative))).is_on("h") is True


def test_a_refused_password_is_not_sent_again_at_once(bmc):
    """A recorded Supermicro locks the account at the third failure in 30 s."""
    bmc.on_get = lambda: (401, fault("Who are you?"))
    power = bmc.driver()
    for call in (power.is_on, power.is_on, power.turn_on, power.watts):
        with suppress(CloudError):
            call("h")
    assert 0 < bmc.logins < 3


def test_a_bmc_with_no_graceful_shutdown_is_refused_with_a_way_out(bmc):
    """A Cray EX node lists these three. The refusal is right, but must say what else to try."""
    bmc.action["ResetType@Redfish.AllowableValues"] = ["On", "ForceOff", "Off"]
    with pytest.raises(CloudError, match=r"(?i)ipmi|command|scope"):
        bmc.driver().turn_off("h")
    assert bmc.resets == []


def test_a_conflict_is_no_failure_if_the_host_is_in_the_state_that_was_asked_for(bmc):
    """The state that a BMC shows can lag, and it then refuses what is already so."""

    def already_on(_):
        bmc.system["PowerState"] = "On"
        return 409, fault("The machine is running already.")

    bmc.system["PowerState"], bmc.on_reset = "Off", already_on
    bmc.driver().turn_on("h")


def test_an_account_that_may_only_read_is_not_called_a_wrong_password(bmc):
    bmc.on_reset = lambda _: (403, fault("This role cannot do that."))
    with pytest.raises(CloudError, match=r"(?i)privilege|role|may not|permission"):
        bmc.driver().turn_off("h")


def test_watts_come_from_the_chassis_that_has_them(bmc):
    """On a GB200 the system links only the BMC's own board. Another chassis links back to it."""
    bmc.add_chassis(CHASSIS, EnvironmentMetrics={"Id": "metrics"})
    tray = {"Id": "metrics", "PowerWatts": {"Reading": 1000.5}}
    bmc.add_chassis(f"{ROOT}/Chassis/tray", EnvironmentMetrics=tray)
    assert bmc.driver().watts("h") == 1000.5
