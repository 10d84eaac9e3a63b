"""The server's TLS certificate and key: the operator's, or a self-signed pair that never touches a disk."""

from __future__ import annotations

import ipaddress
import os
import ssl
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from cryptography.x509.oid import ExtendedKeyUsageOID

from slam_core.errors import InputError
from slam_core.storage.reading import require_file

_LIFE = timedelta(days=365)  # Apple's systems refuse a server's certificate that lasts over 825 days.
_MAX_PEM_BYTES = 2**20


@dataclass(frozen=True)
class Certificate:
    """A certificate chain and its private key, both as PEM."""

    chain: bytes
    key: bytes = field(repr=False)

    @staticmethod
    def read(chain: Path | None, key: Path | None) -> Certificate | None:
        """Read and check the files of --tls-cert and --tls-key. None if neither is given."""
        if not (chain or key):
            return None
        if not (chain and key):
            raise InputError("TLS needs both --tls-cert and --tls-key: give the other too")
        for path in (chain, key):
            require_file(path, _MAX_PEM_BYTES)
        try:
            ssl.create_default_context(ssl.Purpose.CLIENT_AUTH).load_cert_chain(chain, key, password="")
        except ssl.SSLError:
            raise InputError(
                f"{chain} and {key} are not a certificate and its key: give PEM files with no password"
            ) from None
        return Certificate(chain.read_bytes(), key.read_bytes())

    @staticmethod
    def self_signed(hosts: Sequence[str]) -> Certificate:
        """A new certificate for these names or addresses, for a server that cannot get a real one."""
        key = ec.generate_private_key(ec.SECP256R1())
        name = x509.Name.from_rfc4514_string("CN=anchorslam")
        now = datetime.now(UTC)
        validity = now - timedelta(days=1), now + _LIFE
        signed = (
            x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number(), *validity)
            .add_extension(x509.SubjectAlternativeName(map(_general_name, hosts)), critical=False)
            .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
            .sign(key, hashes.SHA256())
        )
        return Certificate(
            signed.public_bytes(Encoding.PEM),
            key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()),
        )

    def ssl_context(self) -> ssl.SSLContext:
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        with _nameless_file(self.chain) as chain, _nameless_file(self.key) as key:
            context.load_cert_chain(chain, key, password="")
        return context

    @property
    def host_names(self) -> list[str]:
        """The DNS names that the certificate is for. They may start with a wildcard."""
        try:
            names = self._leaf.extensions.get_extension_for_class(x509.SubjectAlternativeName)
        except x509.ExtensionNotFound:
            return []
        return names.value.get_values_for_type(x509.DNSName)

    @property
    def fingerprint(self) -> str:
        """The SHA-256 fingerprint, as browsers show it."""
        return self._leaf.fingerprint(hashes.SHA256()).hex(":").upper()

    @property
    def _leaf(self) -> x509.Certificate:
        return x509.load_pem_x509_certificates(self.chain)[0]


@contextmanager
def _nameless_file(content: bytes) -> Iterator[str]:
    """A path to these bytes, as `ssl` reads only files. The file is in memory, or else already unlinked."""
    in_memory = hasattr(os, "memfd_create")
    with os.fdopen(os.memfd_create("pem"), "w+b") if in_memory else tempfile.TemporaryFile() as file:
        file.write(content)
        file.seek(0)
        yield f"/dev/fd/{file.fileno()}"


def _general_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)
