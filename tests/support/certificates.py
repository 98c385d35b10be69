"""Certificates for servers on loopback."""

from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

LOOPBACK = "127.0.0.1"


class Certificate:
    """With no issuer it is self-signed, as from the factory. `days` count from today."""

    def __init__(self, name, alternative=None, issuer=None, days=(-1, 2), key=None):
        self.key = key or ec.generate_private_key(ec.SECP256R1())
        self.name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
        signer, (start, end) = issuer or self, (datetime.now(UTC) + timedelta(n) for n in days)
        builder = x509.CertificateBuilder(
            signer.name, self.name, self.key.public_key(), x509.random_serial_number(), start, end
        ).add_extension(x509.BasicConstraints(ca=not issuer, path_length=None), critical=True)
        if alternative:
            is_ip = alternative == LOOPBACK
            other = x509.IPAddress(ip_address(LOOPBACK)) if is_ip else x509.DNSName(alternative)
            builder = builder.add_extension(x509.SubjectAlternativeName([other]), critical=False)
        signed, pem = builder.sign(signer.key, hashes.SHA256()), serialization.Encoding.PEM
        self.pem = signed.public_bytes(pem).decode()
        self.fingerprint = signed.fingerprint(hashes.SHA256()).hex(":").upper()
        plain = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        self.key_pem = self.key.private_bytes(pem, *plain).decode()
