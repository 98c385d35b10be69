"""Readings that come late, or never."""

import threading

import pytest

from adapters.errors import Unavailable
from moacs_operator.execution.watts import WattMeter
from tests.support.clouds import cloud, spread
from tests.support.logs import logged
from tests.support.rig import Rig


@pytest.mark.parametrize("goes_off", [False, True])
def test_a_late_reading_is_kept_unless_its_host_has_gone_off(monkeypatch, goes_off):
    monkeypatch.setattr("moacs_operator.execution.watts._WAIT_SECONDS", 0)
    rig = Rig(snapshot := cloud(*spread(2, 0, 0)), power={"driver": "ironic"})
    answers, before = threading.Event(), set(threading.enumerate())
    WattMeter(rig.context, lambda _: lambda _: answers.wait() and 120).measure(snapshot)
    readers = set(threading.enumerate()) - before
    if goes_off:
        rig.run()
        rig.wait(40)
    answers.set()
    for thread in readers:
        thread.join()
    assert len(rig.cloud.powered_off) == goes_off
    assert {each.host for each in rig.journal.energy.watts()} == set("bc") - rig.cloud.powered_off


def test_a_host_with_no_reading_is_logged_once_with_the_cause():
    def read(host):
        if host == "a":
            raise Unavailable("The BMC is down.")

    rig = Rig(snapshot := cloud(*spread(0, 0)))
    meter = WattMeter(rig.context, lambda _: read)
    with logged() as lines:
        for _ in range(2):
            meter.measure(snapshot)
            rig.clock.sleep(7200)
    (_, first), (_, second) = sorted((line["host"], line["why"]) for line in lines)
    assert (first, "no usable value" in second) == ("The BMC is down.", True)
