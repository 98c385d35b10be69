"""Power through Redfish, with sushy."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import sushy
from sushy import auth, connector, exceptions

from adapters.errors import CloudError, Refused, Unavailable, Unclear, brief
from adapters.power.bmc_file import Bmc, BmcFile

logging.getLogger("sushy").setLevel(logging.CRITICAL + 1)  # we report its errors ourselves

_SECONDS = 20


class RedfishPower:
    """With basic authentication: a BMC has few sessions, and a crash would leak one."""

    def __init__(self, bmcs: BmcFile, ca_file: str) -> None:
        self._bmcs, self._verify = bmcs, ca_file or True

    def is_on(self, host: str) -> bool | None:
        with self._system(host) as (system, _):
            return {sushy.PowerState.ON: True, sushy.PowerState.OFF: False}.get(system.power_state)

    def turn_on(self, host: str) -> None:
        with self._system(host) as (system, _), _plain_errors(host, self._bmcs[host], Unclear):
            if system.power_state not in (sushy.PowerState.ON, sushy.PowerState.POWERING_ON):
                system.reset_system(sushy.ResetType.ON)

    def turn_off(self, host: str) -> None:
        self._bmcs.for_power_off(host)
        with self._system(host) as (system, _):
            if sushy.ResetType.GRACEFUL_SHUTDOWN not in system.get_allowed_reset_system_values():
                raise Refused(f"The BMC of {host} has no GracefulShutdown, so the host stays on.")
            with _plain_errors(host, self._bmcs[host], Unclear):
                if system.power_state != sushy.PowerState.OFF:
                    system.reset_system(sushy.ResetType.GRACEFUL_SHUTDOWN)

    def watts(self, host: str) -> float | None:
        """sushy reads neither of the two places where Redfish has it."""
        with self._system(host) as (system, link), suppress(exceptions.MissingAttributeError):
            for chassis in system.chassis:
                if len(chassis.json.get("Links", {}).get("ComputerSystems", ())) > 1:
                    continue  # a blade's enclosure
                if path := chassis.json.get("Power", {}).get("@odata.id"):
                    controls = link.get(path).json().get("PowerControl") or [{}]
                    return _number(controls[0].get("PowerConsumedWatts"))
                if path := chassis.json.get("EnvironmentMetrics", {}).get("@odata.id"):
                    return _number(link.get(path).json().get("PowerWatts", {}).get("Reading"))
        return None

    @contextmanager
    def _system(self, host: str) -> Iterator[tuple[Any, Any]]:
        bmc = self._bmcs[host]
        link = connector.Connector(
            bmc.url,
            verify=self._verify,
            default_request_timeout=_SECONDS,
            server_side_retries=1,
            server_side_retries_delay=1,
        )
        link._session.trust_env = False  # no proxy, .netrc or other CA of the environment's
        login = auth.BasicAuth(bmc.username.encode(), bmc.password.encode())
        with _plain_errors(host, bmc, Unavailable):
            root = sushy.Sushy(bmc.url, auth=login, connector=link)
            yield root.get_system(bmc.system or None), link


def _number(value: object) -> float | None:
    return float(value) if isinstance(value, int | float) and value > 0 else None


@contextmanager
def _plain_errors(host: str, bmc: Bmc, no_answer: type[CloudError]) -> Iterator[None]:
    name = f"The BMC of {host} ({bmc.url})"
    try:
        yield
    except CloudError:
        raise
    except exceptions.AccessError:
        raise Refused(f"{name} refused the user or password. Check [power] bmc_file.") from None
    except exceptions.UnknownDefaultError:
        raise Refused(f"{name} has not just one system. Give the URL of this host's.") from None
    except Exception as error:  # sushy lets through whatever an odd reply causes
        if "CERTIFICATE_VERIFY_FAILED" in str(error):
            raise Refused(
                f"{name} has a certificate that is not trusted. Set [power] ca_file."
            ) from None
        cause = brief(str(error).replace(bmc.password, "***"), 200).rstrip(".")
        kind = Refused if isinstance(error, exceptions.BadRequestError) else no_answer
        raise kind(f"{name} failed: {cause}. Check that it is up.") from None
