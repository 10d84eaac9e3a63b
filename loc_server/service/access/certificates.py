"""Self-signed certificates, for a server on a local network that has no name to get a real one for."""

import ipaddress
import os
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID

_LIFE = timedelta(days=365)  # Apple's systems refuse a server's certificate that lasts over 825 days.


def self_signed(folder: Path, hosts: Sequence[str]) -> tuple[Path, Path]:
    """Write a certificate for these names or addresses, and its key, which only the owner may read."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name.from_rfc4514_string("CN=anchorslam")
    certificate = (
        x509.CertificateBuilder(
            name, name, key.public_key(), x509.random_serial_number(), now - timedelta(days=1), now + _LIFE
        )
        .add_extension(x509.SubjectAlternativeName(map(_general_name, hosts)), critical=False)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
        .sign(key, hashes.SHA256())
    )
    certificate_file, key_file = folder / "cert.pem", folder / "key.pem"
    certificate_file.write_bytes(certificate.public_bytes(serialization.Encoding.PEM))
    with open(key_file, "wb", opener=lambda path, flags: os.open(path, flags, 0o600)) as stream:
        stream.write(
            key.private_bytes(
                serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
            )
        )
    return certificate_file, key_file


def host_names(certificate_file: Path) -> list[str]:
    """The DNS names that a certificate is for. They may start with a wildcard."""
    extensions = _read(certificate_file).extensions
    try:
        return extensions.get_extension_for_class(x509.SubjectAlternativeName).value.get_values_for_type(
            x509.DNSName
        )
    except x509.ExtensionNotFound:
        return []


def fingerprint(certificate_file: Path) -> str:
    """The SHA-256 fingerprint, as browsers show it."""
    return _read(certificate_file).fingerprint(hashes.SHA256()).hex(":").upper()


def _read(certificate_file: Path) -> x509.Certificate:
    return x509.load_pem_x509_certificates(certificate_file.read_bytes())[0]


def _general_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)
