"""What `doctor` can learn about a host's power control without switching the host."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from adapters.errors import Refused
from adapters.power import Power


@dataclass(frozen=True)
class Certificate:
    fingerprint: str  # SHA-256
    pem: str


class Untrusted(Refused):
    """A BMC's certificate failed verification."""

    def __init__(self, message: str, certificate: Certificate) -> None:
        super().__init__(message)
        self.certificate = certificate


@dataclass(frozen=True)
class Examination:
    is_on: bool | None
    warning: str = ""


class Examinable(ABC):
    @abstractmethod
    def examine(self, host: str) -> Examination:
        """Raises CloudError if it shows that the host could not be powered off, or on again."""


def examine(driver: Power, host: str) -> Examination:
    if isinstance(driver, Examinable):
        return driver.examine(host)
    return Examination(driver.is_on(host))
