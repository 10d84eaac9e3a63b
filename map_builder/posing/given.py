"""Building at poses that the user gives, and noticing when they cannot be right."""

from collections.abc import Sequence

from map_builder.matching.pairing import Matches
from map_builder.structure.triangulation import agreeing_share
from map_builder.views.features import ViewFeatures
from slam_core.errors import MapError
from slam_core.geometry.trajectory import Trajectory
from slam_core.geometry.transforms import Rigid

_MIN_AGREEING_SHARE = 0.35


def poses_of(images: Sequence[ViewFeatures], trajectory: Trajectory) -> list[Rigid]:
    return [pose for image in images if (pose := trajectory.at(image.time_s))]


def check_poses(images: Sequence[ViewFeatures], poses: Sequence[Rigid], matches: Matches) -> None:
    """Refuse poses that the matches contradict, and say if they seem inverted."""
    share = agreeing_share(images, poses, matches)
    inverted_share = agreeing_share(images, [pose.inverse() for pose in poses], matches)
    if inverted_share > max(1.2 * share, _MIN_AGREEING_SHARE):
        raise MapError(
            f"little triangulates: the poses explain {share:.0%} of the matches, and their inverses "
            f"{inverted_share:.0%}. They seem to be camera-from-world: give world-from-camera poses"
        )
    if share < _MIN_AGREEING_SHARE:
        raise MapError(
            f"little triangulates: the poses explain only {share:.0%} of the matches. Check that they "
            "are world-from-camera (x right, y down, z forward), on the frames' clock, and that "
            "the calibration is this camera's"
        )
