"""Verifies a BMC's certificate against `[power] ca_file` before the BMC gets a password.

A certificate that is itself in the file is trusted whatever its name and dates are, because both
are usually wrong in a factory certificate. Any other certificate needs a trusted authority, a
matching name and valid dates.
"""

import hashlib
import re
import ssl
import threading
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import requests
from cryptography import x509
from requests.adapters import HTTPAdapter

from adapters.errors import InputError, Refused, brief
from adapters.files import read_text
from adapters.power.examination import Certificate, Untrusted
from adapters.power.file_version import Version, version_of
from adapters.text import count

# Not in a comment. `cat` joins two lines if a file has no line break at its end.
_BEGIN = re.compile(r"(?m)(?:^|(?<=-----END CERTIFICATE-----))[ \t]*-----BEGIN CERTIFICATE-----")
_PEM = re.compile(_BEGIN.pattern + r"[\sA-Za-z0-9+/=]*-----END CERTIFICATE-----")
# OpenSSL's X509_V_ERR codes.
_NOT_YET_VALID, _EXPIRED, _WRONG_NAME = 9, 10, (62, 64)
_UNKNOWN_ISSUER = (2, 7, 18, 19, 20, 21)


@dataclass(frozen=True)
class _Trust:
    authorities: ssl.SSLContext
    exact: frozenset[bytes] = frozenset()
    broken: int = 0


class CaFile:
    """The file is read again when it changes. Without a file, public authorities are trusted."""

    def __init__(self, name: str) -> None:
        self._name, self._mutex = name, threading.Lock()
        self._version: Version = None
        self._trust: _Trust | None = None

    def current(self) -> _Trust:
        path = Path(self._name or requests.certs.where())  # type: ignore[attr-defined]
        with self._mutex:
            version = version_of(path)
            if not (self._trust and version and version == self._version):
                self._trust, self._version = _read(path), version
            return self._trust


def _read(path: Path) -> _Trust:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if path.is_dir():
        context.load_verify_locations(capath=path)
        return _Trust(context)
    try:
        text = read_text(path)
    except InputError as error:
        raise Refused(
            f"moacs does not trust any BMC, because [power] ca_file cannot be read. {error}"
        ) from None
    if "BEGIN TRUSTED CERTIFICATE" in text:  # a form of OpenSSL's own
        with suppress(OSError):
            context.load_verify_locations(path)
    found = []
    for pem in _PEM.findall(text):  # one by one, so that a damaged certificate affects only its BMC
        with suppress(ValueError, ssl.SSLError):
            context.load_verify_locations(cadata=(der := ssl.PEM_cert_to_DER_cert(pem.strip())))
            found.append(der)
    return _Trust(context, frozenset(found), len(_BEGIN.findall(text)) - len(found))


class Verifying(HTTPAdapter):
    """For the requests of one call to a BMC. Each connection is verified before it is used."""

    def __init__(self, ca_file: CaFile, bmc_name: str, seconds: float) -> None:
        super().__init__()
        self._ca_file, self._bmc_name, self._seconds = ca_file, bmc_name, seconds
        self._pools: dict[tuple[str, int], dict[str, Any]] = {}
        self._shown = b""
        self.warning = ""

    def build_connection_pool_key_attributes(
        self, request: requests.PreparedRequest, verify: Any, cert: Any = None
    ) -> Any:
        server, _ = super().build_connection_pool_key_attributes(request, verify, cert)
        address = server["host"], server["port"] or 443
        if address not in self._pools:
            self._pools[address] = self._verification(address)
        return server, self._pools[address]

    def cert_verify(self, *_: Any, **__: Any) -> None:
        """The pool has its settings already. This would add the public authorities to them."""

    def untrusted(self, error: ssl.SSLCertVerificationError) -> Untrusted:
        code, expiry, remedy = error.verify_code, _expiry(self._shown), ""
        if code in _WRONG_NAME:
            cause = "does not match the BMC's address"
            remedy = "Put the certificate's name in [power] bmc_file, or trust this certificate. "
        elif code in (_EXPIRED, _NOT_YET_VALID):
            state = "has expired" if code == _EXPIRED else "is not valid yet"
            cause = expiry or f"comes from an authority whose own certificate {state}"
            remedy = "Check the clocks and renew the certificate, or trust this certificate. "
        elif code in _UNKNOWN_ISSUER:
            cause = "has an unknown issuer" + (f" and {expiry}" if expiry else "")
        else:
            cause = f"cannot be verified ({brief(error.verify_message)})"
        if broken := self._ca_file.current().broken:
            remedy += f"[power] ca_file has {count(broken, 'certificate')} that cannot be read. "
        return Untrusted(
            f"{self._bmc_name} has a certificate that {cause}, so moacs did not send the "
            f"password. {remedy}To trust the certificate, add it to [power] ca_file. `moacs "
            "doctor` prints the certificate.",
            _described(self._shown),
        )

    def _verification(self, address: tuple[str, int]) -> dict[str, Any]:
        """A first handshake, which sends no request, decides how to verify the certificate."""
        trust = self._ca_file.current()
        pem = ssl.get_server_certificate(address, timeout=self._seconds)
        self._shown = der = ssl.PEM_cert_to_DER_cert(pem)
        if der not in trust.exact:
            return {"ssl_context": trust.authorities, "cert_reqs": "CERT_REQUIRED"}
        if expiry := _expiry(der):
            self.warning = (
                f"{self._bmc_name} has a certificate that {expiry}. moacs still trusts the "
                "certificate, because it is in [power] ca_file."
            )
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname = False
        # In place of a chain, urllib3 compares this on every connection, before it sends anything.
        fingerprint = hashlib.sha256(der).hexdigest()
        return {"ssl_context": context, "cert_reqs": "CERT_NONE", "assert_fingerprint": fingerprint}


def _described(der: bytes) -> Certificate:
    return Certificate(hashlib.sha256(der).digest().hex(":").upper(), ssl.DER_cert_to_PEM_cert(der))


def _expiry(der: bytes) -> str:
    with suppress(ValueError, x509.InvalidVersion):  # OpenSSL accepts more than this parser
        certificate, now = x509.load_der_x509_certificate(der), datetime.now(UTC)
        if (end := certificate.not_valid_after_utc) < now:
            return f"expired on {end:%Y-%m-%d}"
        if (start := certificate.not_valid_before_utc) > now:
            return f"is not valid before {start:%Y-%m-%d}"
    return ""
