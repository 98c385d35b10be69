"""Logins, resets and pages that a Redfish BMC refuses or gets wrong."""

import os
import time
from types import SimpleNamespace

import pytest

from adapters.errors import CloudError, Refused, Unavailable, Unclear
from moacs_operator.runtime.power import ask_all
from tests.support.bmc import HEADER, RESET, ROOT, SYSTEM, Bmc, fault

OFFERED = "ResetType@Redfish.AllowableValues"


@pytest.fixture
def pauses(monkeypatch):
    found = []
    monkeypatch.setattr("adapters.power.redfish.time", SimpleNamespace(sleep=found.append))
    return found


@pytest.mark.parametrize("body", [fault("Not sesame"), {"error": "no"}, ["no"], None])
def test_a_refused_login_is_tried_again_after_minutes_or_a_touch_of_the_file(
    bmc, monkeypatch, body
):
    clock = SimpleNamespace(monotonic=time.monotonic)
    monkeypatch.setattr("adapters.power.logins.time", clock)
    bmc.on_get, power = lambda: (401, body), bmc.driver()
    for minutes, logins in ((0, 1), (4, 1), (6, 2), (7, 2)):
        clock.monotonic = lambda minutes=minutes: minutes * 60
        with pytest.raises(Refused, match=r"refused the user or password.*5 minutes"):
            power.is_on("h")
        assert bmc.logins == logins
    bmc.on_get = lambda: None
    os.utime(bmc.file, (1, 1))
    assert power.is_on("h") is True


def test_the_systems_of_one_bmc_share_one_refused_login(bmc):
    bmc.on_get, power = lambda: (401, None), bmc.driver()
    rows = (f"{n},{bmc.address}{ROOT}/Systems/{n},operator,sesame\n" for n in "abcdefgh")
    bmc.file.write_text(HEADER + "".join(rows))
    answers = ask_all(power.is_on, "abcdefgh")
    assert all("user or password" in str(answer) for answer in answers.values())
    assert bmc.logins == 1


def test_a_missing_privilege_stops_no_reading_and_shows_no_password(bmc):
    bmc.on_reset, power = lambda _: (403, fault("No reset for sesame")), bmc.driver()
    with pytest.raises(Refused, match=r"No reset for \*\*\*.*privilege"):
        power.turn_off("h")
    assert power.is_on("h") is True


@pytest.mark.parametrize("where", ["in the action", "on a page of its own", "no action"])
def test_a_host_that_could_not_be_woken_is_not_powered_off(bmc, where):
    kinds, power = ["ForceOff", "GracefulShutdown"], bmc.driver()
    bmc.action[OFFERED] = kinds
    if where == "on a page of its own":
        bmc.action |= {OFFERED: None, "@Redfish.ActionInfo": "/info"}
        bmc.pages["/info"] = {"Parameters": [{"Name": "ResetType", "AllowableValues": kinds}]}
    elif where == "no action":
        del bmc.system["Actions"]
    for call in (power.turn_off, power.examine):
        with pytest.raises(Refused, match=r"not support (GracefulShutdown or )?On.*keep_on.*ipmi"):
            call("h")
    assert bmc.resets == []


@pytest.mark.parametrize("status", [400, 409])
@pytest.mark.parametrize("state", ["Off", "PoweringOff"])
def test_a_refused_shutdown_is_no_failure_if_the_host_is_going_off(bmc, status, state):
    bmc.on_reset = lambda _: bmc.system.update(PowerState=state) or (status, {"error": "odd"})
    bmc.driver().turn_off("h")


@pytest.mark.parametrize(("status", "kind"), [(400, Refused), (409, Refused), (500, Unclear)])
def test_a_shutdown_that_fails_is_sent_only_once(bmc, status, kind):
    bmc.on_reset = lambda _: (status, fault("Not now"))
    with pytest.raises(kind, match="Not now"):
        bmc.driver().turn_off("h")
    assert len(bmc.resets) == 1


def test_on_is_repeated_for_a_minute_while_the_bmc_settles(bmc, pauses):
    conflict = 409, {"error": {"code": "Base.1.18.ActionParameterValueConflict"}}
    bmc.system["PowerState"], power = "Off", bmc.driver()
    bmc.on_reset = lambda _: conflict if len(bmc.resets) < 5 else (204, None)
    power.turn_on("h")
    assert bmc.resets == ["On"] * 5
    pauses.clear()
    bmc.on_reset = lambda _: conflict
    with pytest.raises(Refused, match="409"):
        power.turn_on("h")
    assert sum(pauses) == 60


def test_a_field_that_moacs_does_not_use_may_be_wrong(bmc):
    bmc.system["BootProgress"] = {"LastStateTime": "0000-00-00T00:00:00+00:00"}
    assert bmc.driver().is_on("h") is True


def test_a_page_that_is_not_redfish_is_named_with_a_way_out(bmc):
    bmc.pages[SYSTEM] = ["odd"]
    with pytest.raises(Unavailable, match=r"not Redfish.*ipmi"):
        bmc.driver().is_on("h")


def test_a_link_to_another_machine_is_followed_on_the_bmc_itself(bmc, tmp_path):
    with Bmc(tmp_path) as other:
        bmc.action["target"] = other.address + RESET
        bmc.driver().turn_off("h")
    assert (len(bmc.resets), other.resets) == (1, [])


def test_no_host_is_powered_off_by_a_file_that_has_become_invalid(bmc):
    power = bmc.driver()
    bmc.file.write_text(f"{bmc.file.read_text()}other,{bmc.address},operator,sesame\n")
    with pytest.raises(CloudError, match="may refer to the same system"):
        power.turn_off("h")
    bmc.system["PowerState"] = "Off"
    power.turn_on("h")
    assert bmc.resets == ["On"]
