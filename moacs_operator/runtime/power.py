"""The power driver that the configuration names."""

from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from typing import NoReturn, TypeVar

from adapters.cloud import Progress
from adapters.errors import CloudError, InputError, Refused, Unavailable, Unclear, brief
from adapters.openstack.client.api import Api
from adapters.power import Context, Power
from adapters.power.background import InBackground
from adapters.power.bmc_file import BmcFile
from adapters.power.command import CommandPower
from adapters.power.ironic import IronicPower
from moacs_operator.config.checks import POWER_DRIVERS, require_power_driver
from moacs_operator.config.file import credential
from moacs_operator.config.options import Config
from moacs_operator.runtime.connection import open_api

Answer = TypeVar("Answer")

_AT_ONCE = 20
_MOST_SILENT = 100


class Unusable:
    """Replaces a driver that cannot be set up."""

    def __init__(self, why: str) -> None:
        self._why = why

    def is_on(self, host: str) -> NoReturn:
        raise Refused(self._why)

    turn_on = turn_off = is_on


def open_driver(config: Config, api: Api) -> Power | None:
    """Sends nothing. Its calls may take long."""
    settings, name = config.power, config.power.driver
    require_power_driver(config)
    if name == "none":
        return None
    if name == "command":
        return CommandPower(settings.command)
    if name == "ironic":
        other = settings.ironic_cloud
        return IronicPower(
            open_api(config, other, in_our_region=False) if other else api, settings.ironic_node
        )
    try:
        if name == "redfish":
            from adapters.power.redfish import RedfishPower

            return RedfishPower(bmcs_of(config), settings.ca_file)
        if name == "ipmi":
            from adapters.power.ipmi import IpmiPower

            return IpmiPower(bmcs_of(config))
    except ImportError:
        raise InputError(
            f"[power] driver = {name} needs moacs-operator[{name}]. Install it."
        ) from None
    driver: Power = metadata.entry_points(group=POWER_DRIVERS)[name].load()(
        Context(options=config.power_options)
    )
    return driver


def without_waiting(config: Config, driver: Power) -> Power:
    """Ironic talks to the BMC by itself, and a command must return at once."""
    return driver if config.power.driver in ("ironic", "command") else InBackground(driver)


def bmcs_of(config: Config) -> BmcFile:
    return BmcFile(credential(config.power.bmc_file), config.power.driver)


def ask_all(
    call: Callable[[str], Answer], hosts: Collection[str], progress: Progress = lambda *_: None
) -> dict[str, Answer | CloudError]:
    """Hosts are left out once very many have not answered, because each costs a timeout."""
    answers: dict[str, Answer | CloudError] = {}
    silent: list[str] = []

    def ask(host: str) -> None:
        if len(silent) >= _MOST_SILENT:
            return
        try:
            answers[host] = call(host)
        except CloudError as error:
            answers[host] = error
            if isinstance(error, Unavailable | Unclear):
                silent.append(host)
        except Exception as error:  # a driver from another package may raise anything
            answers[host] = Unclear(f"The power driver failed for {host}: {brief(error)}")

    with ThreadPoolExecutor(_AT_ONCE) as pool:
        for done, _ in enumerate(pool.map(ask, hosts), 1):
            progress("Checking power control", done, len(hosts))
    return {host: answers[host] for host in hosts if host in answers}
