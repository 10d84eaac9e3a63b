"""The similarity between a new reconstruction and a stored map of the same place.

New views are localized in the stored map. Each fix gives a whole similarity: rotation and translation from
the two poses, and scale from the ratio of the two maps' depths along the same rays. So every view is an
independent test of the others. The views that agree are then fitted together by least squares.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from pydantic import Field
from scipy.spatial import KDTree

from loc_server.search.locator import Locator
from map_builder.views.features import Picture
from slam_core.arrays import Floats
from slam_core.estimation.alignment import align
from slam_core.geometry.rays import rays_to
from slam_core.geometry.transforms import Rigid, Similarity, stack
from slam_core.maps.contents.patches import PICTURE_PIXELS
from slam_core.maps.reconstruction import Reconstruction, View
from slam_core.runtime.progress import Progress
from slam_core.settings import Settings

_POINTS_PER_VIEW = 30  # Enough to stand for the view in a fit of seven parameters.


class RebuildSettings(Settings):
    """When a new map counts as the same place as the one it replaces, and when as the same frame."""

    max_tried_views: int = Field(default=80, ge=3)
    """More find a smaller overlap. A view that does not localize costs up to a second."""
    enough_fixes: int = Field(default=24, ge=3)
    """Localizing stops at this many. More average out more noise."""
    max_ray_gap_deg: float = Field(default=1.0, gt=0)
    """Points this close in a view are compared in depth. Wider gives more pairs, some across edges."""
    min_depth_pairs: int = Field(default=10, ge=1)
    """For one view's scale. Fewer admit views with little overlap, whose scale is noisy."""
    max_error_of_depth: float = Field(default=0.05, gt=0)
    """A view agrees if its points land within this share of their depth. Larger tolerates more drift between
    the maps, and lets annotations move as far."""
    min_agreeing_views: int = Field(default=3, ge=2)
    """Fewer accept a smaller overlap, with less to check it against."""
    min_agreeing_share: float = Field(default=0.7, gt=0.5, le=1)
    """Of the views that localize. Lower accepts maps of which one is bent or broken."""
    min_distinctive_matches: int = Field(default=10, ge=0)
    """SIFT inliers that passed the ratio test, in each of `min_agreeing_views` views. Weaker matches also tie
    two rooms with one floor plan. Higher also rejects the same place in other light or another season."""
    overlap_distance_of_depth: float = Field(default=0.5, gt=0)
    overlap_angle_deg: float = Field(default=25.0, gt=0)
    """A new view this near to an old one in position and direction is expected to localize."""
    min_expected_share: float = Field(default=0.6, ge=0, le=1)
    """Of the views that are expected to localize, the share that must agree. It rejects another room with the
    same poster or fittings. Higher also rejects the same place after larger changes."""
    same_frame_error_of_depth: float = Field(default=0.01, gt=0)
    """Given poses are in the old frame if they miss it by less. Below the alignment's own noise, annotations
    would be moved by that noise at every rebuild."""
    same_scale_share: float = Field(default=0.02, ge=0)
    """A measured scale within this share of the old map's gives way to it. Beyond, the new one wins."""
    same_place_sigmas: float = Field(default=3.0, ge=0)
    """Two geo-registrations within this many joint sigmas confirm each other, and the old one stays."""
    better_fit_ratio: float = Field(default=2.0, ge=1)
    """A geo-registration whose sigma is this many times smaller replaces the old one even then."""


@dataclass(frozen=True, eq=False)
class ViewTie:
    """One new view that was localized in the old map."""

    name: str
    points_in_new: Floats
    """Some of the points that it sees."""
    depth: float
    """Their median depth, in the new map's units."""
    old_from_new: Similarity
    distinctive_matches: int = 0
    """Its inliers that passed SIFT's ratio test."""

    def error_of_depth(self, old_from_new: Similarity) -> float:
        """How far another similarity puts the view's points from where its own does, over their depth."""
        offsets = old_from_new.apply(self.points_in_new) - self.old_from_new.apply(self.points_in_new)
        return float(np.median(np.linalg.norm(offsets, axis=1)) / (self.depth * self.old_from_new.scale))


@dataclass(frozen=True, eq=False)
class MapAlignment:
    old_from_new: Similarity
    agreeing: list[ViewTie]
    disagreeing: list[ViewTie]

    def error_of_depth(self, old_from_new: Similarity) -> float:
        """The median, over the agreeing views, for any similarity."""
        return float(np.median([tie.error_of_depth(old_from_new) for tie in self.agreeing]))


def align_to_map(
    new: Reconstruction,
    pictures: Mapping[str, Picture],
    locator: Locator,
    old_views: Sequence[View],
    settings: RebuildSettings,
    progress: Progress,
) -> MapAlignment | str:
    """The verified alignment, or the reason why there is none."""
    numbers = np.flatnonzero([view.name in pictures for view in new.views])
    order = numbers[_spread_order(len(numbers))][: settings.max_tried_views].tolist()
    ties: list[ViewTie] = []
    tried: list[View] = []
    for number in progress.over(order, "Comparing with the old map", len(order)):
        tried.append(new.views[number])
        if tie := _tie(new, number, pictures[tried[-1].name], locator, settings):
            ties.append(tie)
        if len(ties) == settings.enough_fixes:
            break
    return verify_ties(ties, tried, old_views, settings)


def verify_ties(
    ties: Sequence[ViewTie], tried: Sequence[View], old_views: Sequence[View], settings: RebuildSettings
) -> MapAlignment | str:
    """Fit the largest set of ties that agree, and test it against all the views that were tried."""
    if len(ties) < settings.min_agreeing_views:
        return f"only {len(ties)} of {len(tried)} new views localize in it"

    def agreeing_with(old_from_new: Similarity) -> list[ViewTie]:
        return [tie for tie in ties if tie.error_of_depth(old_from_new) < settings.max_error_of_depth]

    agreeing = max((agreeing_with(tie.old_from_new) for tie in ties), key=len)
    for _ in range(3):  # One view's similarity is too rough for views far from it, so the set grows.
        old_from_new = align(
            np.vstack([tie.points_in_new for tie in agreeing]),
            np.vstack([tie.old_from_new.apply(tie.points_in_new) for tie in agreeing]),
        )
        if not (agreeing := agreeing_with(old_from_new)):
            break
    if len(agreeing) < max(settings.min_agreeing_views, settings.min_agreeing_share * len(ties)):
        return f"only {len(agreeing)} of the {len(ties)} new views that localize in it agree on one alignment"
    distinctive = sum(tie.distinctive_matches >= settings.min_distinctive_matches for tie in agreeing)
    if distinctive < settings.min_agreeing_views:
        return "it may be a look-alike: the layout matches, but the surfaces look different"
    depth = old_from_new.scale * float(np.median([tie.depth for tie in agreeing]))
    expected = {
        view.name
        for view in tried
        if _has_view_near(old_views, old_from_new.move(view.world_from_camera), depth, settings)
    }
    found = len(expected & {tie.name for tie in agreeing})
    if found < settings.min_expected_share * len(expected):
        return (
            f"it may be a look-alike: only {found} of the {len(expected)} new views that overlap it localize"
        )
    return MapAlignment(old_from_new, agreeing, [tie for tie in ties if tie not in agreeing])


def _spread_order(count: int) -> list[int]:
    """The numbers below `count`, in an order of which every beginning is spread evenly."""
    return sorted(range(count), key=lambda number: f"{number:032b}"[::-1])


def _tie(
    new: Reconstruction, number: int, picture: Picture, locator: Locator, settings: RebuildSettings
) -> ViewTie | None:
    view, seen = new.views[number], new.observations
    points = new.points[seen.points[seen.views == number]]
    located = locator.localize(picture.grey(), view.camera.within(PICTURE_PIXELS))
    if located.fix is None or len(points) == 0:
        return None
    in_new_camera = view.world_from_camera.inverse().apply(points)
    in_old_camera = located.fix.world_from_camera.inverse().apply(located.matches.points)
    gaps, nearest = KDTree(rays_to(in_new_camera)).query(rays_to(in_old_camera))
    if (paired := gaps < np.radians(settings.max_ray_gap_deg)).sum() < settings.min_depth_pairs:
        return None
    rows = nearest[paired]
    scale = float(np.median(in_old_camera[paired, 2] / in_new_camera[rows, 2]))
    depth = float(np.median(in_new_camera[rows, 2]))
    rows = rows[in_new_camera[rows, 2] <= 2 * depth]  # Distant points would dominate a least-squares fit.
    sample = points[rows[np.linspace(0, len(rows) - 1, _POINTS_PER_VIEW).astype(int)]]
    old_from_new = Similarity.between(located.fix.world_from_camera, view.world_from_camera, scale)
    return ViewTie(view.name, sample, depth, old_from_new, int((located.matches.weights >= 1).sum()))


def _has_view_near(views: Sequence[View], pose: Rigid, depth: float, settings: RebuildSettings) -> bool:
    rotations, centres = stack([view.world_from_camera for view in views])
    near = np.linalg.norm(centres - pose.translation, axis=1) < settings.overlap_distance_of_depth * depth
    parallel = rotations[:, :, 2] @ pose.rotation[:, 2] > np.cos(np.radians(settings.overlap_angle_deg))
    return bool((near & parallel).any())
