"""gRPC settings that both ends must agree on, and the client's channel to a server."""

import os
import re
import ssl
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import grpc

from slam_core.errors import InputError
from slam_core.runtime.addresses import Address
from slam_core.storage.reading import read_text

MAX_REQUEST_BYTES = 8 * 2**20
MAX_ANSWER_BYTES = 16 * 2**20
TOKEN_VARIABLE = "ANCHORSLAM_TOKEN"
_PEM = re.compile(rb"-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----")

Options = list[tuple[str, int]]

# A dead link is noticed in 2 + 6 s. The timeout leaves room for a ping behind a slow upload.
_KEEP_ALIVE: Options = [
    ("grpc.keepalive_time_ms", 2000),
    ("grpc.keepalive_timeout_ms", 6000),
    ("grpc.http2.ping_timeout_ms", 6000),
    ("grpc.http2.max_pings_without_data", 0),
]
SERVER_OPTIONS: Options = [
    *_KEEP_ALIVE,
    ("grpc.http2.min_ping_interval_without_data_ms", 1000),
    ("grpc.http2.max_ping_strikes", 0),
    ("grpc.max_receive_message_length", MAX_REQUEST_BYTES),
    ("grpc.max_send_message_length", MAX_ANSWER_BYTES),
    # A connection that makes no call is closed. A client's channel opens another when it needs one.
    ("grpc.server_handshake_timeout_ms", 20_000),
    ("grpc.max_connection_idle_ms", 60_000),
    ("grpc.so_reuseport", 0),  # Otherwise a second server shares the port and nobody is told.
]
_CLIENT_OPTIONS: Options = [
    *_KEEP_ALIVE,
    ("grpc.max_send_message_length", MAX_REQUEST_BYTES),
    ("grpc.max_receive_message_length", MAX_ANSWER_BYTES),
    ("grpc.enable_http_proxy", 0),
    ("grpc.enable_retries", 0),
    ("grpc.service_config_disable_resolution", 1),
    ("grpc.use_local_subchannel_pool", 1),  # Each client gets a connection of its own.
]


@dataclass(frozen=True)
class Server:
    """A server's address, with the map to use and the TLS settings and token to connect with."""

    address: str
    map: str = ""
    """The name of one of its maps. Empty for the first."""
    tls: bool = False
    ca_file: Path | None = None
    """Trust this certificate and not the system's. It implies `tls`."""
    token: str | None = field(default_factory=lambda: os.environ.get(TOKEN_VARIABLE), repr=False)
    via: str | None = None
    """Connect through this relay, while still expecting the server's certificate."""

    def __post_init__(self) -> None:
        loopback = Address.parse(self.address).is_loopback
        if self.ca_file:
            _check_certificate(self.ca_file)
        if self.token and not (self.token.isascii() and self.token.isprintable()):
            raise InputError("the token has characters that cannot be sent: use printable ASCII")
        if self.token and not (loopback or self.tls or self.ca_file):
            raise InputError(f"the token would go to {self.address} unencrypted: add --tls or --tls-ca")

    @property
    def metadata(self) -> tuple[tuple[str, str], ...]:
        return (("authorization", f"Bearer {self.token}"),) if self.token else ()

    def channel(self) -> grpc.aio.Channel:
        target = f"dns:///{Address.parse(self.via or self.address)}"
        if not (self.tls or self.ca_file):
            return grpc.aio.insecure_channel(target, _CLIENT_OPTIONS)
        trusted = grpc.ssl_channel_credentials(self.ca_file.read_bytes() if self.ca_file else _system_roots())
        name = ("grpc.ssl_target_name_override", Address.parse(self.address).host)
        return grpc.aio.secure_channel(target, trusted, [*_CLIENT_OPTIONS, name])


def _system_roots() -> bytes | None:
    """The certificates that OpenSSL trusts here, as PEM. gRPC alone would use a list of its own.

    None leaves the choice to gRPC, where its own variable is set or the system has no certificates.
    """
    if os.environ.get("GRPC_DEFAULT_SSL_ROOTS_FILE_PATH"):
        return None
    paths = ssl.get_default_verify_paths()
    roots = set[bytes]()
    files = [Path(paths.cafile)] if paths.cafile else []
    for path in [*files, *(Path(paths.capath).glob("*.[0-9]") if paths.capath else ())]:
        with suppress(OSError):
            roots.update(_PEM.findall(path.read_bytes()))
    return b"\n".join(roots) or None


def _check_certificate(path: Path) -> None:
    try:
        ssl.create_default_context(cadata=read_text(path))
    except (ssl.SSLError, ValueError, TypeError):
        raise InputError(f"{path} is not a certificate: give a PEM file") from None
