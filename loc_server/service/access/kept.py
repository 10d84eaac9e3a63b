"""The certificate and the tokens that `share` keeps from run to run, so that an open page can reconnect.

They are in the user's state folder, where no other user can read them. One that is missing, damaged, nearly
expired or open to others is made anew.
"""

import fcntl
import hashlib
import os
import re
import secrets
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from loc_server.service.access.certificates import Certificate
from slam_core.errors import InputError

_RENEWED_WITHIN = timedelta(days=30)  # Of its end. It should not expire while a server runs.
_KEY_START = b"-----BEGIN PRIVATE KEY-----"
_TOKEN_BYTES = 16
_TOKEN = re.compile(rb"[\w-]{22}")


def kept_folder() -> Path:
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "anchorslam/share"


def kept_certificate(host: str) -> Certificate:
    """The self-signed certificate for this name or address."""

    def make() -> bytes:
        made = Certificate.self_signed([host])
        return made.chain + made.key

    return _split(_kept(f"{_digest(host.encode())}.pem", make, _is_current))


def kept_token(shared: Path, role: str) -> str:
    """The token of a role, such as "guest", for one shared folder. It opens no other."""
    name = f"{_digest(bytes(shared.resolve()))}.{role}"
    return _kept(name, lambda: secrets.token_urlsafe(_TOKEN_BYTES).encode(), _TOKEN.fullmatch).decode()


def _kept(name: str, make: Callable[[], bytes], is_good: Callable[[bytes], object]) -> bytes:
    """The content of a private file, made anew if it will not do. Two servers may ask at once."""
    folder = kept_folder()
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        with open(folder / name, "a+b", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            file.seek(0)
            content = file.read()
            if os.fstat(file.fileno()).st_mode & 0o077 or not is_good(content):
                content = make()
                file.truncate(0)
                os.fchmod(file.fileno(), 0o600)
                file.write(content)
            return content
    except OSError as error:
        raise InputError(
            f"cannot keep the certificate and the tokens in {folder} ({error.strerror}): "
            "set XDG_STATE_HOME to a folder that you can write in"
        ) from None


def _digest(name: bytes) -> str:
    return hashlib.sha256(name).hexdigest()[:16]


def _split(pem: bytes) -> Certificate:
    chain, start, key = pem.partition(_KEY_START)
    return Certificate(chain, start + key)


def _is_current(pem: bytes) -> bool:
    kept = _split(pem)
    try:
        leaf = x509.load_pem_x509_certificate(kept.chain)
        key = load_pem_private_key(kept.key, None)
    except ValueError:
        return False
    lasts = leaf.not_valid_after_utc > datetime.now(UTC) + _RENEWED_WITHIN
    return lasts and key.public_key() == leaf.public_key()
