"""The result of `doctor`."""

from collections.abc import Callable
from typing import Literal

from msgspec import Struct

from adapters.errors import MoacsError

Result = Literal["ok", "warn", "FAIL", "skip"]
Answer = tuple[Result, str]


class Check(Struct, frozen=True):
    name: str
    result: Result
    detail: str


class Neighborhood(Struct, frozen=True):
    name: str
    hosts: list[str]
    basis: str


class UntrustedCertificate(Struct, frozen=True):
    hosts: list[str]
    sha256: str
    pem: str


class Findings(Struct):
    checks: list[Check] = []
    neighborhoods: list[Neighborhood] = []
    certificates: list[UntrustedCertificate] = []

    def run(self, name: str, check: Callable[[], Answer], *, possible: bool = True) -> bool:
        try:
            answer = check() if possible else ("skip", "Fix the failure above first.")
        except MoacsError as error:
            answer = "FAIL", str(error)
        self.checks.append(Check(name, *answer))
        return answer[0] in ("ok", "warn")
