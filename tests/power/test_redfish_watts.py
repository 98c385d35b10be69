"""Which of a BMC's figures is the host's power consumption."""

import pytest

from tests.support.bmc import CHASSIS, ROOT, SYSTEM, link

OTHER = f"{ROOT}/Systems/2"


def add(bmc, name, watts, kind="RackMount", systems=(SYSTEM,)):
    bmc.add_chassis(path := f"{ROOT}/Chassis/{name}", EnvironmentMetrics=metrics(watts))
    bmc.pages[path] |= {"ChassisType": kind, "Links": {"ComputerSystems": [*map(link, systems)]}}


def metrics(watts):
    return {"PowerWatts": {"Reading": watts}}


@pytest.mark.parametrize(
    "page",
    [
        None,
        ["odd"],
        {"PowerControl": None},
        {"PowerControl": [{"PowerConsumedWatts": 0}]},
        {"PowerControl": [{"PowerConsumedWatts": True}]},
        {"PowerControl": [{}, {"PhysicalContext": "CPUSubsystem", "PowerConsumedWatts": 9}]},
    ],
)
def test_a_page_with_no_figure_does_not_end_the_search(bmc, page):
    bmc.add_chassis(CHASSIS, Power=page, EnvironmentMetrics=metrics(210))
    assert bmc.driver().watts("h") == 210


def test_a_chassis_that_is_not_this_systems_alone_is_never_taken(bmc):
    add(bmc, "1", 4000, systems=(SYSTEM, OTHER))
    add(bmc, "neighbor", 300, systems=(OTHER,))
    add(bmc, "shelf", 9000, systems=())
    assert (power := bmc.driver()).watts("h") is None
    add(bmc, "blade", 250, "Blade", systems=(f"{SYSTEM}/",))
    assert power.watts("h") == 250


@pytest.mark.parametrize("kind", ["RackMount", "Zone"])
def test_a_part_does_not_stand_for_the_machine(bmc, kind):
    add(bmc, "1", 12, "Module")
    add(bmc, "gpu", 90, "Component")
    add(bmc, "tray", 800, kind)
    assert bmc.driver().watts("h") == 800


def test_an_enclosure_of_four_sleds_does_not_stand_for_one_of_them(bmc):
    sleds = [link(CHASSIS), *(link(f"{ROOT}/Chassis/{n}") for n in (2, 3, 4))]
    bmc.add_chassis(CHASSIS, EnvironmentMetrics={"PowerWatts": {"Reading": 200}})
    bmc.pages[CHASSIS]["ChassisType"] = "Sled"
    box = f"{ROOT}/Chassis/Box"
    bmc.add_chassis(box, EnvironmentMetrics={"PowerWatts": {"Reading": 1400}})
    bmc.pages[box]["Links"] = {"Contains": sleds}
    bmc.system["Links"]["Chassis"].insert(0, link(box))
    assert bmc.driver().watts("h") == 200
