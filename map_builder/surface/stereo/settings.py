"""The settings for estimating depth maps."""

from pydantic import Field

from slam_core.settings import Settings


class SweepSettings(Settings):
    """Costs run from 0, for the same picture, to 255."""

    neighbours: int = Field(default=6, ge=2)
    """The views that each is matched with. The better half counts, so the rest may be occluded."""
    angle_deg: float = Field(default=8.0, gt=0)
    """The triangulation angle that they are chosen for. More is more precise, and matches less."""
    planes: int = Field(default=48, ge=8)
    """Spaced evenly in the logarithm of depth. The time grows in proportion."""
    ground_planes: int = Field(default=24, ge=8)
    """Level ones, round the height of the view's lowest points."""
    ground_neighbours: int = Field(default=4, ge=2)
    """The first of the neighbours, which are matched on those. Little occludes the ground."""
    range_margin: float = Field(default=1.5, ge=1)
    """The factor by which the planes reach nearer and further than the view's points."""
    window_px: int = Field(default=5, ge=1)
    """Larger is less noisy, and widens what is in front."""
    max_cost: int = Field(default=150, gt=0, le=240)
    """What an occluded window costs, or one outside the picture. Less favours depths that none can check."""
    step_penalty: int = Field(default=60, ge=0, le=1000)
    """For adjacent pixels on adjacent planes. More is smoother, and turns slopes into stairs."""
    jump_penalty: int = Field(default=700, ge=0, le=4000)
    """For any larger step, where the picture has no edge. More loses thin things."""


class PlaneSettings(Settings):
    """Filling plain regions. Contrasts are in 8-bit Lab, with the chroma doubled."""

    min_contrast: int = Field(default=12, ge=0)
    """Within 3x3 pixels, for a match to be evidence. Less takes reflections for the surface."""
    edge_contrast: float = Field(default=3.0, gt=0)
    """A step of this size between pixels weakens the evidence that crosses it by a factor e."""
    smoothness: float = Field(default=3000.0, gt=0)
    """The square of how far evidence reaches within a region, in pairs of pixels."""
    seeds: int = Field(default=16, ge=1)
    """The most planes in a view."""
    tolerance_of_depth: float = Field(default=0.02, gt=0)
    """For a point to lie on a plane."""
    behind_penalty: float = Field(default=0.5, ge=0)
    """For a point that a plane would hide, against a reward of 1 for one on it."""
    tilted_prior: float = Field(default=0.6, gt=0, le=1)
    """The support of a plane that is neither vertical nor level is multiplied by this."""
    min_support: float = Field(default=0.15, ge=0)
    """The net share of the evidence round a pixel that must lie on its plane. More leaves more open."""
    unmatched_weight: float = Field(default=0.5, ge=0)
    """An edge with no confirmed match counts so much against each plane. Less paints over it."""
    max_drop: float = Field(default=1.15, ge=1)
    """Planes end at this many times the lowest match's drop from the camera. More buries walls."""
    rival_support: float = Field(default=0.6, gt=0, le=1)
    """A nearer plane with this share of the best one's support wins, as at the inner corner of two walls."""


class StereoSettings(Settings):
    sweep: SweepSettings = SweepSettings()
    planes: PlaneSettings = PlaneSettings()
    agreement_of_depth: float = Field(default=0.02, gt=0)
    """For a neighbour's depth map to confirm a depth. More keeps more, and more that is wrong."""
    occlusion_of_depth: float = Field(default=0.05, gt=0)
    """For a neighbour's surface to count as in front of a depth. Less drops more at outlines."""
    close_angle_deg: float = Field(default=3.0, gt=0)
    close_neighbours: int = Field(default=4, ge=0)
    """Views at that angle also confirm matches. They see a view's corners, but share its mistakes."""
    min_confirmations: int = Field(default=2, ge=1)
    """Of a match, to serve as evidence for planes."""
    sky_brightness: int = Field(default=170, ge=0, le=255)
    """A plain region above the horizon that is blue, or this bright, is sky. Less drops ceilings."""
