"""What the decoder sends to the builder: lines of JSON, and after each `Picture` its BGR pixels.

The decoder is not trusted, so nothing is pickled.
"""

from pydantic import BaseModel, ConfigDict

from slam_core.earth.geodesy import GpsFix, Heights
from slam_core.geometry.camera import Camera


class Opened(BaseModel):
    """The fields of a `Recording`."""

    length: int
    calibrated: bool
    heights: Heights


class Picture(BaseModel):
    """The fields of a `Frame`."""

    model_config = ConfigDict(allow_inf_nan=False)

    time_s: float
    name: str
    camera: Camera
    size: tuple[int, int]
    gps: GpsFix | None
    quarter_turns: int


class Message(BaseModel):
    """One of its fields is set."""

    opened: Opened | None = None
    picture: Picture | None = None
    note: str | None = None
    error: str | None = None
    ended: bool = False
