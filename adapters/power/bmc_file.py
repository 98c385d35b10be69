"""The CSV file that gives each host's BMC. No message quotes a cell that could be a password."""

import ipaddress
import re
import threading
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

import structlog

from adapters.errors import InputError, Refused
from adapters.files import UNDECODABLE
from adapters.power.file_version import version_of
from adapters.table import Row, Table

log = structlog.get_logger()

COLUMNS = ("host", "address", "username", "password")
_PORTS = {"https": 443, "http": 80, "ipmi": 623}
_MOST_ROWS = 100_000
_SYSTEM = re.compile(r"(?i)/redfish/v1/Systems/[^/]+")


@dataclass(frozen=True)
class Bmc:
    scheme: str
    hostname: str
    port: int
    system: str  # the system's path, or empty if the BMC has only one system
    username: str
    password: str = field(repr=False)

    @property
    def url(self) -> str:
        name = f"[{self.hostname}]" if ":" in self.hostname else self.hostname
        return f"{self.scheme}://{name}:{self.port}"

    @property
    def place(self) -> tuple[str, int]:
        """http and https on their usual ports reach the same BMC."""
        return self.hostname, 0 if self.port == _PORTS[self.scheme] else self.port


class BmcFile:
    """The file is read again when it changes. Any thread may use this object."""

    def __init__(self, path: Path, driver: str) -> None:
        """Raises InputError, also if two hosts could be one machine."""
        self.path, self._driver, self._mutex = path, driver, threading.Lock()
        self.version, self._fault = version_of(path), ""
        self.of = _read(path, driver)

    def __getitem__(self, host: str) -> Bmc:
        """While the file is invalid, the last valid rows are used, so hosts can be powered on."""
        self._refresh()
        if bmc := self.of.get(host):
            return bmc
        raise Refused(
            self._fault
            or f"{self.path} has no row for {host}. Add a row, with the host name that Nova uses."
        )

    def for_power_off(self, host: str) -> Bmc:
        """The file must be valid, because an old address may belong to another machine by now."""
        bmc = self[host]
        if fault := self._fault:
            raise Refused(
                f"moacs does not power off {host} until [power] bmc_file is fixed. {fault}"
            )
        return bmc

    def _refresh(self) -> None:
        with self._mutex:
            if (version := version_of(self.path)) == self.version:
                return
            self.version = version
            try:
                self.of, self._fault = _read(self.path, self._driver), ""
            except InputError as error:
                self._fault = str(error)
                log.error(
                    "moacs does not power off any host until the BMC file is fixed",
                    error=self._fault,
                )


def _read(path: Path, driver: str) -> dict[str, Bmc]:
    table = Table(path, set(COLUMNS))
    table.limit_rows(_MOST_ROWS)
    bmcs: dict[str, Bmc] = {}
    owners: dict[tuple[str, int], dict[str, str]] = {}
    for row in table.rows():
        host, bmc = row.text("host"), _bmc(row, driver)
        if bmcs.setdefault(host, bmc) != bmc:
            row.fail("an earlier row has the same host. Keep only one row for each host.")
        systems, system = owners.setdefault(bmc.place, {}), bmc.system.lower()
        for other, owner in systems.items():
            if owner != host and (other == system or not (other and system)):
                row.fail(
                    f"{host} and {owner} may refer to the same system, so moacs could power off "
                    "the wrong host. Give each host its own address."
                )
        systems[system] = host
    if not bmcs:
        raise InputError(f"{path}: the file has a header but no rows. Add a row for each host.")
    return bmcs


def _bmc(row: Row, driver: str) -> Bmc:
    cells = {name: row.text(name) for name in COLUMNS}
    for name, text in cells.items():
        if not text:
            row.fail(f"the {name} is empty. Fill it in.")
        if UNDECODABLE.search(text):
            row.fail(f"the {name} is not UTF-8. Save the file as UTF-8.")
        if "\n" in text:
            row.fail(
                f"the {name} has a quote that is not closed. If a value contains a quote, put the "
                "value in quotes and write the inner quote twice."
            )
    address, schemes = cells["address"], ("ipmi",) if driver == "ipmi" else ("https", "http")
    if "/" not in address and "[" not in address and address.count(":") > 1:
        address = f"[{address}]"
    try:
        parts = urlsplit(address if "://" in address else f"{schemes[0]}://{address}")
        port, path = parts.port, re.sub("/+", "/", parts.path).rstrip("/")
    except ValueError:
        row.fail("the address is not a host name or a URL. Check the order of the columns.")
    system = path if _SYSTEM.fullmatch(path) and driver != "ipmi" else ""
    is_plain = system or path.lower() in ("", "/redfish", "/redfish/v1", "/redfish/v1/systems")
    has_extras = parts.username or parts.query or parts.fragment or " " in address
    if parts.scheme not in schemes or not parts.hostname or has_extras or not is_plain:
        example = "10.0.0.7:623" if driver == "ipmi" else "https://bmc7/redfish/v1/Systems/1"
        row.fail(f"the address must look like 10.0.0.7 or {example}.")
    if re.fullmatch(r"(?=.*\b0[0-9])[0-9.]+", parts.hostname):  # some resolvers read that as octal
        row.fail("the address has leading zeros. Remove them.")
    login = cells["username"], cells["password"]
    return Bmc(parts.scheme, _plain(parts.hostname), port or _PORTS[parts.scheme], system, *login)


def _plain(hostname: str) -> str:
    with suppress(ValueError):
        return str(ipaddress.ip_address(hostname))
    return hostname.rstrip(".")
