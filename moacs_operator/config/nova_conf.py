"""The settings of nova.conf that affect moacs. The file has passwords, so no line is shown."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Literal, NamedTuple

from adapters.errors import InputError, brief
from adapters.files import MIB, read_text
from moacs_operator.config.options import Config

# moacs follows each of these filters, or does not migrate the servers that it applies to.
_MODELLED = {
    "AggregateImagePropertiesIsolation",
    "AggregateInstanceExtraSpecsFilter",
    "AggregateMultiTenancyIsolation",
    "AggregateNumInstancesFilter",
    "AggregateTypeAffinityFilter",
    "AllHostsFilter",
    "AvailabilityZoneFilter",
    "BlazarFilter",
    "ComputeCapabilitiesFilter",
    "ComputeFilter",
    "DifferentHostFilter",
    "ImagePropertiesFilter",
    "MarkedHostFilter",
    "NUMATopologyFilter",
    "NumInstancesFilter",
    "PciPassthroughFilter",
    "RetryFilter",
    "SameHostFilter",
    "ServerGroupAffinityFilter",
    "ServerGroupAntiAffinityFilter",
}
_IMAGES_TYPES = ("", "default", "raw", "flat", "qcow2", "ploop", "lvm", "rbd")
_DEFAULT_CAP = 50
_SECTION = re.compile(r"\[(.+)\]")
_OPTION = re.compile(r"([^=:]+?)\s*[=:]\s*(.*)")
_OF_NOVA = {"filter_scheduler", "libvirt", "api_database", "placement", "scheduler", "service_user"}


class Disks(NamedTuple):
    kind: Literal["rbd", "lvm", "files"]  # files may be local, or on a shared file system
    pool: str = ""

    def __str__(self) -> str:
        return {"rbd": f"the RBD pool {self.pool}", "lvm": "LVM", "files": "files"}[self.kind]


class NovaConf:
    """One file, which may be the scheduler's, a compute host's or both."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._values: dict[tuple[str, str], str] = {}
        section, key, sections = "", None, set()
        for number, line in enumerate(read_text(path, 4 * MIB).splitlines(), 1):
            if not (text := line.strip()) or text.startswith(("#", ";")):
                continue
            if found := _SECTION.fullmatch(text):
                section, key = found[1].strip().lower(), None
                sections.add(section)
            elif key and line[0].isspace() and not re.match(r"\w+\s*=", text):
                self._values[key] += f" {text}"
            elif section and (found := _OPTION.fullmatch(text)):
                self._values[key := (section, found[1])] = found[2]
            else:
                raise InputError(
                    f"{path}, line {number}: this line is not an option of a section. Give the "
                    "path of a nova.conf file."
                )
        if not sections & (_OF_NOVA | {"default"}):
            raise InputError(
                f"{path} has none of Nova's sections. Give the path of a nova.conf file."
            )

    def get(self, section: str, option: str) -> str:
        return self._values.get((section, option), "").strip("\"' ")

    def is_true(self, section: str, option: str) -> bool:
        return self.get(section, option).lower() in ("true", "1", "on", "yes")

    @property
    def filters(self) -> list[str]:
        """Empty if the file uses Nova's default filters, which are all modelled."""
        names = self.get("filter_scheduler", "enabled_filters").split(",")
        return list(dict.fromkeys(filter(None, map(str.strip, names))))

    @property
    def host(self) -> str:
        """Empty if the file does not set it. Nova then uses the machine's name."""
        return self.get("default", "host")

    @property
    def disks(self) -> Disks | None:
        """None if this is not the file of a compute host."""
        kind = self.get("libvirt", "images_type").lower()
        if kind not in _IMAGES_TYPES:
            raise InputError(
                f"{self.path}: the value of images_type is not valid in Nova. Correct that line."
            )
        if kind == "rbd":
            return Disks("rbd", brief(self.get("libvirt", "images_rbd_pool"), 80) or "rbd")
        is_compute = self.get("default", "compute_driver") or any(
            section == "libvirt" for section, _ in self._values
        )
        return Disks("lvm" if kind == "lvm" else "files") if is_compute else None

    def advice(self, config: Config) -> Iterator[str]:
        """The moacs settings that this file would allow, and that let more servers migrate."""
        models = self.get("libvirt", "cpu_models") or self.get("libvirt", "cpu_model")
        is_custom = self.get("libvirt", "cpu_mode") == "custom" and models
        if is_custom and not (config.scope.uniform_cpu_model or config.nova.host_passthrough):
            yield (
                f"Servers see the CPU model {brief(models, 80)}. If all hosts have this setting, "
                "and all servers were started after it was set, set [scope] uniform_cpu_model = "
                "true. Servers can then migrate from newer to older CPUs."
            )

    def conflicts(self, config: Config) -> Iterator[str]:
        """The moacs settings that must change to agree with this file."""
        if {"NumInstancesFilter", "AggregateNumInstancesFilter"} & set(self.filters):
            text = self.get("filter_scheduler", "max_instances_per_host") or str(_DEFAULT_CAP)
            if not re.fullmatch(r"[0-9]{1,9}", text):
                raise InputError(
                    f"{self.path}: max_instances_per_host is not a number. Correct that line."
                )
            may_raise = "NumInstancesFilter" not in self.filters
            if may_raise != config.nova.aggregates_raise_cap:
                yield f"Set [nova] aggregates_raise_cap = {str(may_raise).lower()}."
            if not 0 < config.nova.max_instances_per_host <= int(text):
                yield (
                    "Nova limits the number of servers on a host. Set [nova] "
                    f"max_instances_per_host = {text}."
                )
        if (
            self.get("libvirt", "cpu_mode") == "host-passthrough"
            and not config.nova.host_passthrough
        ):
            yield "Servers see the CPU of their host. Set [nova] host_passthrough = true."
        if "BlazarFilter" in self.filters:
            pool = brief(self.get("blazar:physical:host", "aggregate_freepool_name")) or "freepool"
            if pool != config.scope.blazar_pool:
                yield f"This cloud uses Blazar to lease hosts. Set [scope] blazar_pool = {pool}."


def unmodelled_filters(files: Iterable[NovaConf]) -> list[str]:
    return sorted({brief(name, 80) for file in files for name in file.filters} - _MODELLED)
