"""What a user of the client may choose. One set of defaults serves all cameras and scenes."""

from typing import Literal

from pydantic import Field

from slam_core.settings import Settings


class ClientSettings(Settings):
    pace: Literal["realtime", "lockstep"] = "realtime"
    """In lockstep, each keyframe is mapped and answered before the next frame, so a run repeats exactly."""
    features: int = Field(default=400, ge=100, le=1500)
    """The number of corners to keep tracked. More cost time on every frame."""
    window: int = Field(default=6, ge=3, le=30)
    """The number of keyframes that a local bundle adjustment moves."""
    max_keyframes: int = Field(default=150, ge=40)
    """Past this the least recently used keyframes are dropped from the map, which bounds memory."""
    anchors: bool = True
    """Whether the server's 2D-3D matches enter the bundle adjustment. Else only its similarity is used."""
    jpeg_quality: int | None = Field(default=None, ge=5, le=100)
    jpeg_width: int | None = Field(default=None, ge=64)
    """With either of the two set, the size of a keyframe's JPEG no longer adapts to the link."""
    cloud_points: int = Field(default=0, ge=0, le=50_000)
    """How many of the server's map points to fetch, for display."""
    answer_timeout_s: float = Field(default=30.0, gt=0, le=3600)
    """How long the server may take over one call, before the connection is dropped and made again."""
    close_timeout_s: float = Field(default=10.0, ge=0, le=3600)
    """How long closing a session waits for annotation edits to be delivered."""
    seed: int = Field(default=0, ge=0, lt=2**31)
