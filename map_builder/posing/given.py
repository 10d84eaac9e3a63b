"""Poses that the user gives: checking them against the matches, to refuse those that cannot be right."""

from collections.abc import Sequence

from map_builder.matching.matcher import Matches
from map_builder.structure.triangulation import epipolar_inliers
from map_builder.views.features import ViewFeatures
from slam_core.errors import MapError
from slam_core.geometry.trajectory import Trajectory
from slam_core.geometry.transforms import Rigid
from slam_core.settings import Settings


class GivenPoseSettings(Settings):
    threshold_sigmas: float = 5.0
    """The poses explain a match that is this close to its epipolar line."""
    min_explained_share: float = 0.35
    """Right poses explain over half of the matches. Less accepts sloppier poses, and a wrong calibration."""
    inverse_lead: float = 1.2
    """The poses are refused as camera-from-world if their inverses explain this many times as much."""


def poses_of(images: Sequence[ViewFeatures], trajectory: Trajectory) -> list[Rigid]:
    return [pose for image in images if (pose := trajectory.at(image.time_s))]


def check_poses(
    images: Sequence[ViewFeatures], poses: Sequence[Rigid], matches: Matches, settings: GivenPoseSettings
) -> None:
    """Refuse poses that the matches contradict, and say if they seem inverted."""

    def explained_share(poses: Sequence[Rigid]) -> float:
        inliers = (
            epipolar_inliers(images, poses, *item, settings.threshold_sigmas) for item in matches.items()
        )
        return sum(int(each.sum()) for each in inliers) / max(1, sum(map(len, matches.values())))

    share = explained_share(poses)
    inverted_share = explained_share([pose.inverse() for pose in poses])
    if inverted_share > max(settings.inverse_lead * share, settings.min_explained_share):
        raise MapError(
            f"little triangulates: the poses explain {share:.0%} of the matches, and their inverses "
            f"{inverted_share:.0%}. They seem to be camera-from-world: give world-from-camera poses"
        )
    if share < settings.min_explained_share:
        raise MapError(
            f"little triangulates: the poses explain only {share:.0%} of the matches. Check that they "
            "are world-from-camera (x right, y down, z forward), on the frames' clock, and that "
            "the calibration is this camera's"
        )
