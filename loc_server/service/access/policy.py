"""Who may use the server: bearer tokens, and TLS to keep them secret."""

from __future__ import annotations

import hmac
import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path

from slam_core.errors import AnchorSlamError, InputError
from slam_core.runtime.addresses import Address
from slam_core.storage.reading import read_text, require_file

TOKENS_VARIABLE = "ANCHORSLAM_TOKENS"
_ANNOTATE = "annotate"
_MIN_TOKEN_LENGTH = 16


class UnauthenticatedError(AnchorSlamError):
    pass


class ForbiddenError(AnchorSlamError):
    pass


@dataclass(frozen=True)
class Access:
    tokens: dict[str, bool] = field(default_factory=dict, repr=False)
    """Each token, and whether it may annotate. With none, anyone may localize and nobody annotate."""
    certificate: Path | None = None
    key: Path | None = None
    insecure: bool = False
    """Allow listening beyond loopback without TLS and tokens."""

    def __post_init__(self) -> None:
        if (self.certificate is None) != (self.key is None):
            raise InputError("TLS needs both --tls-cert and --tls-key: give the other too")
        self.ssl_context()

    def ssl_context(self) -> ssl.SSLContext | None:
        if not (self.certificate and self.key):
            return None
        for path in (self.certificate, self.key):
            require_file(path, 2**20)
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        try:
            context.load_cert_chain(self.certificate, self.key, password="")
        except ssl.SSLError:
            raise InputError(
                f"{self.certificate} and {self.key} are not a certificate and its key: "
                "give PEM files with no password"
            ) from None
        return context

    def check_address(self, address: Address) -> None:
        if not (address.is_loopback or self.insecure or (self.tokens and self.certificate)):
            raise InputError(
                f"{address} is reachable from other machines: give --tls-cert, --tls-key and "
                "--tokens, or --insecure to accept that anyone there can use and overhear the server"
            )

    def admit(self, authorization: str, to_annotate: bool = False) -> bool:
        """Refuse a caller who lacks the token for the call. Otherwise say whether it may annotate."""
        scheme, _, token = authorization.strip().partition(" ")
        offered = token.strip().encode(errors="replace") if scheme.lower() == "bearer" else b""
        rights = [may for known, may in self.tokens.items() if hmac.compare_digest(known.encode(), offered)]
        if self.tokens and not rights:
            raise UnauthenticatedError("a valid token is needed: send `authorization: Bearer TOKEN`")
        if to_annotate and not any(rights):
            raise ForbiddenError(
                f"changing content needs a token with the '{_ANNOTATE}' right: ask the operator"
            )
        return any(rights)


def read_tokens(path: Path | None) -> dict[str, bool]:
    """Read tokens and their rights: one a line from the file, or comma-separated from the environment."""
    origin = str(path or TOKENS_VARIABLE)
    lines = read_text(path).split("\n") if path else os.environ.get(TOKENS_VARIABLE, "").split(",")
    tokens = {}
    for number, (token, *rights) in ((n, line.split()) for n, line in enumerate(lines, 1) if line.strip()):
        if token.startswith("#"):
            continue
        if (
            len(token) < _MIN_TOKEN_LENGTH
            or not token.isascii()
            or [r.lower() for r in rights] not in ([], [_ANNOTATE])
        ):
            raise InputError(
                f"{origin}, entry {number}, is not a token of {_MIN_TOKEN_LENGTH} or more ASCII characters, "
                f"optionally followed by '{_ANNOTATE}': make one with `openssl rand -hex 16`"
            )
        tokens[token] = bool(rights)
    if path and not tokens:
        raise InputError(f"{path} holds no token: add one a line")
    return tokens
