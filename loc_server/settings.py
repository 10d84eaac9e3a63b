"""What an operator may choose."""

from typing import Literal

from pydantic import Field

from slam_core.features.extractor import ExtractionSettings
from slam_core.settings import Settings

IndexKind = Literal["faiss", "kdforest", "imi", "grids"]


class SearchSettings(Settings):
    sift: ExtractionSettings = ExtractionSettings(max_pixels=170_000, max_features=1500)
    index: IndexKind = "faiss"
    threshold_px: float = Field(default=5.0, gt=0)
    min_inliers: int = Field(default=20, ge=8)
    slices: bool = True
    guided: bool = True
    patches: bool = True
    two_point: bool = True
    # The stages of matching in a compressed cell. docs/benchmarks.md measures each on and off.
    neighbours: int = Field(default=2, ge=1, le=10)
    orientation: bool = True
    position: bool = True
    voting: bool = False
    covisibility: bool = False
    second_stage: bool = True
    memory_bytes: int = Field(default=2 * 2**30, ge=2**20)
    """For each map's loaded cells."""
    seed: int = Field(default=0, ge=0, lt=2**31)


class Limits(Settings):
    sessions: int = Field(default=256, ge=1)
    queue: int = Field(default=32, ge=1)
    """Requests that wait for a core."""
    requests_per_s: float = Field(default=60.0, gt=0)
    """Of one session, with a burst of a second's worth."""
    keyframes: int = Field(default=500_000, ge=1)
    """Of one session. At three a second this is two days."""
    idle_s: float = Field(default=120.0, gt=0)
    work_s: float = Field(default=25.0, gt=0)
    """A worker that takes longer over one request counts as hung, and is replaced. Clients wait for 30 s."""
