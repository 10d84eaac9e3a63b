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
ANNOTATE = "annotate"
SCAN = "scan"
RIGHTS = {ANNOTATE: "changing content", SCAN: "scanning or changing a place"}
"""What a token may allow besides localizing."""
_MIN_TOKEN_LENGTH = 16  # Even in hexadecimal that is 64 bits, too many to guess over a network.


@dataclass(frozen=True)
class Access:
    tokens: dict[str, frozenset[str]] = field(default_factory=dict, repr=False)
    """Each token and its rights. With none, anyone may localize and nobody has a right."""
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
        return ANNOTATE in self.rights(authorization, ANNOTATE if to_annotate else None)

    def rights(self, authorization: str, needed: str | None = None) -> frozenset[str]:
        """The caller's rights. One who lacks a valid token, or the right that is needed, is refused."""
        scheme, _, token = authorization.strip().partition(" ")
        offered = token.strip().encode(errors="replace") if scheme.lower() == "bearer" else b""
        held = [own for known, own in self.tokens.items() if hmac.compare_digest(known.encode(), offered)]
        if self.tokens and not held:
            raise UnauthenticatedError("a valid token is needed: send `authorization: Bearer TOKEN`")
        rights = held[0] if held else frozenset()
        if needed and needed not in rights:
            raise ForbiddenError(
                f"{RIGHTS[needed]} needs a token with the '{needed}' right: ask the operator"
            )
        return rights


def read_tokens(path: Path | None) -> dict[str, frozenset[str]]:
    """Read tokens and their rights: one a line from the file, or comma-separated from the environment."""
    origin = str(path or TOKENS_VARIABLE)
    lines = read_text(path).split("\n") if path else os.environ.get(TOKENS_VARIABLE, "").split(",")
    tokens = {}
    for number, (token, *words) in ((n, line.split()) for n, line in enumerate(lines, 1) if line.strip()):
        if token.startswith("#"):
            continue
        rights = frozenset(map(str.lower, words))
        if len(token) < _MIN_TOKEN_LENGTH or not (token.isascii() and rights <= RIGHTS.keys()):
            raise InputError(
                f"{origin}, entry {number}, is not a token of {_MIN_TOKEN_LENGTH} or more ASCII characters, "
                f"optionally followed by '{ANNOTATE}' and '{SCAN}': make one with `openssl rand -hex 16`"
            )
        tokens[token] = rights
    if path and not tokens:
        raise InputError(f"{path} holds no token: add one a line")
    return tokens
