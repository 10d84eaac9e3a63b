"""What a user of the client may choose. One set of defaults serves all cameras and scenes."""

from typing import Literal

from pydantic import Field

from slam_core.settings import Settings


class ClientSettings(Settings):
    pace: Literal["realtime", "lockstep"] = "realtime"
    """In lockstep, each keyframe is mapped and answered before the next frame, repeatably."""
    features: int = Field(default=400, ge=100, le=1500)
    """Corners to keep in view."""
    window: int = Field(default=6, ge=3, le=30)
    """Keyframes that a local bundle adjustment moves."""
    max_keyframes: int = Field(default=150, ge=40)
    """Past this the least recently used are forgotten, which bounds memory."""
    anchors: bool = True
    """Off, the server's similarity is used as it comes and does not enter the adjustment."""
    jpeg_quality: int | None = Field(default=None, ge=5, le=100)
    jpeg_width: int | None = Field(default=None, ge=64)
    """With either of the two set, keyframes no longer adapt to the link."""
    cloud_points: int = Field(default=0, ge=0, le=50_000)
    """How many of the server's map points to fetch, for display."""
    seed: int = Field(default=0, ge=0, lt=2**31)
