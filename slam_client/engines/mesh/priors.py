"""Rough poses to start from: a trajectory in the map's frame, or a GPS and attitude log."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from slam_core.earth.geodesy import EYE_HEIGHT_M
from slam_core.errors import InputError
from slam_core.geometry.transforms import Rigid
from slam_core.maps.manifest import WorldFrame
from slam_core.runtime.progress import Progress
from slam_io.logs.attitude import read_attitude
from slam_io.logs.gps import read_gps
from slam_io.logs.poses import read_trajectory
from slam_io.recordings.clock import log_lead_s
from slam_io.recordings.recording import Recording
from slam_io.recordings.sensors import SensorLogs, to_true_north
from slam_io.text.tables import read_table

_HELD_S = 2.0  # A frame takes a trajectory's nearest pose within this time.
_SIGMA_DEG = 9.0  # The default sigma of the orientation, for a phone's compass.


@dataclass(frozen=True)
class SensedPoses:
    at: Callable[[float], Rigid | None]
    sigma_m: float | None
    sigma_deg: float


def read_sensed_poses(
    path: Path,
    recording: Recording,
    frame: WorldFrame,
    logs: SensorLogs,
    sigmas: Sequence[float] | None,
    progress: Progress,
) -> SensedPoses:
    sigma_m, sigma_deg = sigmas or (None, _SIGMA_DEG)
    if not path.is_dir() and read_table(path).column("latitude", "lat") is None:
        poses = read_trajectory(path, progress)
        lead_s = log_lead_s(recording, poses.times_s, str(path), logs.offset_s, progress)

        def nearest(time_s: float) -> Rigid | None:
            rows, found = poses.nearest(np.array([time_s + lead_s]), _HELD_S)
            return poses.pose(rows[0]) if found[0] else None

        return SensedPoses(nearest, sigma_m, sigma_deg)
    if (origin := frame.origin) is None:
        raise InputError(
            "a GPS prior needs a geo-registered mesh: "
            "give `map from-mesh` an --origin or --crs, or use a trajectory"
        )
    gps = read_gps(path)
    attitude = read_attitude(path, logs.declination_deg)
    if attitude.magnetic:
        attitude = to_true_north(attitude, gps.at(gps.times_s[0]), recording, progress)
    lead_s = log_lead_s(recording, gps.times_s, str(path), logs.offset_s, progress)
    phone_from_camera = next(iter(recording)).phone_from_camera

    def sensed(time_s: float) -> Rigid | None:
        fix = gps.at(time_s + lead_s)
        rotation = attitude.at(time_s + lead_s, phone_from_camera)
        if fix is None or rotation is None:
            return None
        return Rigid(rotation, origin.locate(fix) + (0, 0, EYE_HEIGHT_M * (fix.height_m is None)))

    return SensedPoses(sensed, sigma_m, sigma_deg)
