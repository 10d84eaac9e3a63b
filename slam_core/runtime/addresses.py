"""HOST:PORT, as users write it."""

from __future__ import annotations

import ipaddress
import re
import socket
from dataclasses import dataclass

from slam_core.errors import InputError, NetworkError

DEFAULT_ADDRESS = "127.0.0.1:50051"


@dataclass(frozen=True)
class Address:
    host: str
    port: int

    @staticmethod
    def parse(text: str) -> Address:
        """Read HOST:PORT. A port alone means loopback."""
        match = re.fullmatch(r"(?:(?:\[([\da-fA-F:.]+)\]|([\w.-]*)):)?(\d{1,5})", text.strip(), re.ASCII)
        if not match or int(match[3]) > 65535:
            raise InputError(f"{text!r} is not an address: write HOST:PORT, such as {DEFAULT_ADDRESS}")
        return Address(match[1] or match[2] or "127.0.0.1", int(match[3]))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    def bind(self) -> socket.socket:
        """A socket that listens here. The error says why there can be none."""
        family = socket.AF_INET6 if ":" in self.host else socket.AF_INET
        try:
            return socket.create_server((self.host, self.port), family=family)
        except OSError as error:
            cause = str(error.strerror).partition(" (")[0].lower()
            raise NetworkError(
                f"cannot listen on {self} ({cause}): choose another address, or stop what is using it"
            ) from None


def free_address() -> Address:
    """A port on loopback that nothing is listening on."""
    with Address("127.0.0.1", 0).bind() as probe:
        return Address("127.0.0.1", probe.getsockname()[1])
