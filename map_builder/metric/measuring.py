"""A reconstruction's scale and up from the sensors of its recordings: a device's poses, or else an IMU."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from map_builder.metric.device_poses import measure_by_poses
from map_builder.metric.imu import measure_by_imu
from map_builder.metric.measurement import Measurement
from map_builder.metric.settings import MetricSettings
from map_builder.views.capture import Capture
from slam_core.geometry.trajectory import Trajectory
from slam_core.inertial.model import ImuLog
from slam_core.maps.reconstruction import Reconstruction
from slam_core.runtime.progress import Progress
from slam_io.recordings.recording import Recording


@dataclass(frozen=True, eq=False)
class Motion:
    """What one recording's sensors measured while its views were taken."""

    recording: str
    views: frozenset[str]
    imu: ImuLog | None = None
    device_poses: Trajectory | None = None


def motions_of(recordings: Sequence[Recording], captures: Sequence[Capture]) -> list[Motion]:
    """Of those recordings that have an IMU or a device's poses."""
    return [
        Motion(each.name, frozenset(image.name for image in capture.images), each.imu, each.device_poses)
        for each, capture in zip(recordings, captures, strict=True)
        if each.imu or each.device_poses
    ]


def measure_scale(
    reconstruction: Reconstruction,
    motions: Sequence[Motion],
    progress: Progress,
    settings: MetricSettings = MetricSettings(),
) -> Measurement | None:
    """What the recordings say together, or None if none says anything. A note tells the user the outcome."""
    if not motions:
        return None
    each = [_best(reconstruction, motion, settings, progress) for motion in motions]
    remedy = "or give one known distance to `anchorslam map scale`"
    if not any(each):
        progress.note(f"the map has no scale: record it again, {remedy}")
        return None
    found = Measurement.mean([one for one in each if one])
    if _is_metric(found, settings):
        progress.note(
            f"by {found.source}, the scale is known to {found.scale_sigma:.1%}, "
            f"and the direction up to {found.up_sigma_deg:.1f}°"
        )
        return found
    how = f"known only to {found.scale_sigma:.0%}" if found.scale_sigma else "open"
    progress.note(
        f"the map has no scale, as by {found.source} the motion leaves it {how}: record it again with "
        f"more acceleration, stepping briskly from side to side and turning a little, {remedy}"
    )
    return replace(found, scale=None, scale_sigma=None)


def _best(
    reconstruction: Reconstruction, motion: Motion, settings: MetricSettings, progress: Progress
) -> Measurement | None:
    """By the first sensor that gives metres, or else by all that give anything."""
    own = {view.time_s: row for row, view in enumerate(reconstruction.views) if view.name in motion.views}
    reconstruction = reconstruction.with_views([own[time_s] for time_s in sorted(own)])
    partial = []
    for found in _attempts(reconstruction, motion, settings, progress):
        if isinstance(found, str):
            progress.note(f"{motion.recording} gives no scale and no up, as {found}")
        elif _is_metric(found, settings):
            return found
        else:
            partial.append(found)
    return Measurement.mean(partial) if partial else None


def _attempts(
    reconstruction: Reconstruction, motion: Motion, settings: MetricSettings, progress: Progress
) -> Iterator[Measurement | str]:
    path = Trajectory.of((view.time_s, view.world_from_camera) for view in reconstruction.views)
    if len(path) <= settings.min_views:
        yield f"only {len(path)} of its views are in the map, and over {settings.min_views} are needed"
        return
    if motion.device_poses:
        yield measure_by_poses(path, motion.device_poses, settings)
    if motion.imu:
        yield measure_by_imu(reconstruction, motion.imu, settings, progress)


def _is_metric(found: Measurement, settings: MetricSettings) -> bool:
    return (found.scale_sigma or np.inf) <= settings.max_scale_sigma
