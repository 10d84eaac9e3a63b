"""What a session returns for each frame."""

import enum
from dataclasses import dataclass, field

from slam_client.engines.interface import Attachment
from slam_core.geometry.transforms import Rigid, Similarity
from slam_core.wire.messages import CoarsePosition


class State(enum.StrEnum):
    INITIALIZING = "initializing"
    """There is no map yet. The pose, if there is one, has only a provisional position."""
    LOCAL = "local"
    """The pose is in a local frame."""
    GLOBAL = "global"
    """The pose is in the frame of the server's map."""
    LOST = "lost"
    """There is no pose."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """What is known at one frame."""

    time_s: float
    state: State
    pose: Rigid | None = None
    """From the camera to the world if the state is global, and else to the local frame."""
    smooth_pose: Rigid | None = None
    """The same for drawing with: corrections fade in, so that content never jumps."""
    local_map: int | None = None
    """Local poses can be compared only while this stays the same."""
    world_from_local: Similarity | None = None
    inliers: int = 0
    hint: str = ""
    """Why the state is no better, and what would help."""
    coarse: CoarsePosition | None = None
    """Without a global pose: roughly where the server thinks that the camera is."""
    confidence: float | None = None
    """Against a mesh: how well the model explains the image, from 0 to 1."""
    position_sigma: float | None = None
    """The RMS error to expect of `pose`, in the units of its frame. None without a pose."""
    orientation_sigma_deg: float | None = None
    since_anchor_s: float | None = None
    """If the state is global: the time since the last frame that the map confirmed."""
    attachment: Attachment | None = field(default=None, repr=False)
    """Lets content that is placed by this estimate follow the local map as that changes."""

    @property
    def sigmas_text(self) -> str:
        """The sigmas for display, such as `±0.012, ±0.15°`. Empty without a pose."""
        if self.position_sigma is None:
            return ""
        return f"±{self.position_sigma:.3f}, ±{self.orientation_sigma_deg:.2f}°"
