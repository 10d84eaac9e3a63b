"""What network streams and webcams have in common: their time limits, their pictures and their errors."""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Protocol

from pydantic import NonNegativeFloat, PositiveFloat

from slam_core.arrays import Image
from slam_core.errors import InputError
from slam_core.settings import Settings


class LiveSettings(Settings):
    """How long to wait for a live source. Longer limits suit slow cameras, and report a dead one later."""

    connect_timeout_s: PositiveFloat = 10.0
    """For a stream to open. A relay that starts its camera on demand takes several seconds."""
    stall_timeout_s: PositiveFloat = 4.0
    """An open stream that sends nothing for this long is reconnected. It must exceed the frame interval."""
    reconnect_s: PositiveFloat = 20.0
    """A source that gives no usable picture for this long is lost. It should outlast a Wi-Fi dropout."""
    duration_s: NonNegativeFloat | None = None
    """The frames end this long after the first, by the clock, even if none arrives then."""


class SourceError(InputError):
    """A connection failed or ended, in a way that another attempt may mend."""


@dataclass(frozen=True)
class Picture:
    """A received picture, which is converted to BGR only if it is used."""

    size: tuple[int, int]
    """The width and height."""
    decode: Callable[[], Image]


class Source(Protocol):
    @property
    def name(self) -> str:
        """For messages and reports. It never holds a password."""

    def pictures(self) -> Generator[Picture, None, None]:
        """The pictures of one connection. It always ends with an `InputError` that says why."""
