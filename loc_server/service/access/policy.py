"""Who may use the server: bearer tokens, and TLS to keep them secret."""

from __future__ import annotations

import hmac
import os
from dataclasses import dataclass, field
from pathlib import Path

from loc_server.service.access.certificates import Certificate
from loc_server.service.statuses import ForbiddenError, UnauthenticatedError
from slam_core.errors import InputError
from slam_core.runtime.addresses import Address
from slam_core.storage.reading import read_text

TOKENS_VARIABLE = "ANCHORSLAM_TOKENS"
_ANNOTATE = "annotate"
_MIN_TOKEN_LENGTH = 16  # Even in hexadecimal that is 64 bits, too many to guess over a network.


@dataclass(frozen=True)
class Access:
    tokens: dict[str, bool] = field(default_factory=dict, repr=False)
    """Each token, and whether it may annotate. With none, anyone may localize and nobody annotate."""
    certificate: Certificate | None = None
    insecure: bool = False
    """Allow listening beyond loopback without TLS and tokens."""

    def check_address(self, address: Address) -> None:
        """Refuse to listen beyond loopback without both TLS and tokens, unless `insecure`."""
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
        has_known_rights = " ".join(rights).lower() in ("", _ANNOTATE)
        if len(token) < _MIN_TOKEN_LENGTH or not (token.isascii() and has_known_rights):
            raise InputError(
                f"{origin}, entry {number}, is not a token of {_MIN_TOKEN_LENGTH} or more ASCII characters, "
                f"optionally followed by '{_ANNOTATE}': make one with `openssl rand -hex 16`"
            )
        tokens[token] = bool(rights)
    if path and not tokens:
        raise InputError(f"{path} holds no token: add one a line")
    return tokens
