"""Finding a system's power consumption among the chassis of its BMC."""

import math
from collections.abc import Iterator
from contextlib import suppress

from adapters.power.redfish_link import BadPage, Json, Link, NoPage, field, items, path_of, paths

_WHOLE_MACHINES = ("RackMount", "Blade", "Sled", "StandAlone")


def watts_of(link: Link, system_path: str, system: Json) -> float | None:
    """The value of a whole machine, or else the largest value. Parts such as GPUs report too."""
    of_parts = []
    for chassis in _own_chassis(link, system_path, system):
        if watts := next(filter(None, map(_number, _readings(link, chassis))), None):
            if chassis.get("ChassisType") in _WHOLE_MACHINES:
                return watts
            of_parts.append(watts)
    return max(of_parts, default=None)


def _own_chassis(link: Link, system_path: str, system: Json) -> Iterator[Json]:
    """The chassis that contain no other system. The system or the chassis may have the link."""
    own, linked = {_key(system_path), _key(path_of(system))}, paths(system, "Links", "Chassis")
    for path in linked:
        chassis = _page(link, path)
        if systems := _systems(chassis):
            if systems <= own:
                yield chassis
        elif not _may_hold_blades(link, chassis):
            yield chassis
    with suppress(NoPage, BadPage):
        for path in paths(link.collection("Chassis"), "Members"):
            if _key(path) not in map(_key, linked):
                chassis = _page(link, path)
                if (systems := _systems(chassis)) and systems <= own:
                    yield chassis


def _may_hold_blades(link: Link, chassis: Json) -> bool:
    """A single machine contains its parts, and an enclosure can have a machine's type."""
    if len(contained := paths(chassis, "Links", "Contains")) < 2:
        return False
    return chassis.get("ChassisType") not in _WHOLE_MACHINES or any(
        _page(link, path).get("ChassisType") in _WHOLE_MACHINES for path in contained
    )


def _readings(link: Link, chassis: Json) -> Iterator[object]:
    controls = items(_page(link, path_of(chassis.get("Power"))), "PowerControl")
    for control in controls:  # later entries may belong to the CPUs or the memory
        if control is controls[0] or field(control, "PhysicalContext") in (None, "Chassis"):
            yield field(control, "PowerConsumedWatts")
    yield field(_page(link, path_of(chassis.get("EnvironmentMetrics"))), "PowerWatts", "Reading")


def _page(link: Link, path: str) -> Json:
    """One page that fails must not hide the figure on another."""
    with suppress(NoPage, BadPage):
        return link.get(path) if path else {}
    return {}


def _systems(chassis: Json) -> set[str]:
    return set(map(_key, paths(chassis, "Links", "ComputerSystems")))


def _key(path: str) -> str:
    return path.rstrip("/").rpartition("/")[2].lower()


def _number(value: object) -> float | None:
    if isinstance(value, bool) or not isinstance(value, int | float):
        return None
    return float(value) if 0 < value < math.inf else None
