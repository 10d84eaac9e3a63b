"""Reading an IMU's log and calibration, and checking them before they are trusted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from slam_core.arrays import Floats
from slam_core.errors import InputError
from slam_core.geometry.transforms import Rigid
from slam_core.inertial.model import GRAVITY, ImuRig, ImuSamples
from slam_core.readers.calibration import MAX_CALIBRATION_BYTES, numbers, read_document
from slam_core.readers.text import TextTable, read_table, read_text
from slam_core.recordings.recording import Recording
from slam_core.recordings.sources import is_bag, split_topic
from slam_core.recordings.stray import is_stray_scan
from slam_core.runtime.progress import Progress

_MIN_RATE_HZ, _NOTED_GAP_S, _MAX_GAP_S = 40.0, 0.05, 0.5
_MAX_RATE, _MAX_TYPICAL_RATE = 35.0, 2.5  # Radians a second. The first is where gyroscopes saturate.
_RATE_NAMES, _FORCE_NAMES = ("wrss", "w", "gyro", "gyr", "g", "alpha", "omega"), ("arss", "a", "acc", "accel")
_NOISE_KEYS = {
    "rate_noise": "gyroscope_noise_density",
    "force_noise": "accelerometer_noise_density",
    "rate_walk": "gyroscope_random_walk",
    "force_walk": "accelerometer_random_walk",
}
_PHONE_FROM_PORTRAIT = Rigid(np.diag([1.0, -1.0, -1.0]))
_PHONE_FROM_LANDSCAPE = Rigid(np.array([[0.0, -1, 0], [-1, 0, 0], [0, 0, -1]]))


def load_imu(
    source: str, recording: Recording, file: Path | None, calibrations: Sequence[Path], progress: Progress
) -> tuple[ImuSamples, ImuRig]:
    """The IMU of a EuRoC folder, a bag or a Stray Scanner folder, or else of `file`."""
    if recording.is_live:
        raise InputError("a live camera has no IMU log: feed an InertialSession through the Python API")
    folder = split_topic(source)[0]
    own = (
        folder / "mav0/imu0/data.csv",
        folder / "imu0/data.csv",
        folder / "imu.csv",
        *([folder] if is_bag(folder) else []),
    )
    if (path := file or next((path for path in own if path.exists()), None)) is None:
        raise InputError(f"{source} has no IMU log: give one with --imu-file")
    samples, is_phone = _read(path, is_stray_scan(path.parent))
    first = next(iter(recording))
    mounting = (
        (_PHONE_FROM_PORTRAIT if first.size[1] > first.size[0] else _PHONE_FROM_LANDSCAPE)
        if is_phone
        else None
    )
    sensors = [folder / mav / name / "sensor.yaml" for mav in ("mav0", "") for name in ("cam0", "imu0")]
    rig = read_rig([*filter(Path.is_file, sensors), *calibrations], mounting)
    check_log(samples, str(path), first.time_s + rig.camera_delay_s, progress)
    return samples, rig


def _read(path: Path, is_stray: bool) -> tuple[ImuSamples, bool]:
    bag, topic = split_topic(path)
    if is_bag(bag):
        return _bag(bag, topic), False
    if path.is_dir():
        return _sensor_logger(path), True
    table = read_table(path)
    rates, forces = _triple(table, _RATE_NAMES, 1), _triple(table, _FORCE_NAMES, 4)
    if is_stray:  # Core Motion gives the pull of gravity, in g.
        forces = -forces * (GRAVITY if np.median(np.linalg.norm(forces, axis=1)) < 2 else 1)
    return ImuSamples(table.times_s(table.time_column()), rates, forces), is_stray


def _triple(table: TextTable, names: Sequence[str], euroc_column: int) -> Floats:
    for name in names:
        if (
            len(columns := [column for axis in "xyz" if (column := table.column(name + axis)) is not None])
            == 3
        ):
            return table.numbers(*columns)
    if table.width != 7:
        raise InputError(f"{table.path} is not an IMU log: give the columns time, wx, wy, wz, ax, ay, az")
    return table.numbers(*range(euroc_column, euroc_column + 3))


def _bag(path: Path, topic: str) -> ImuSamples:
    from slam_core.recordings.bags import messages, topics_of

    topics = topics_of(path, "sensor_msgs/msg/Imu")
    if not topics or (topic and topic not in topics):
        raise InputError(f"{path} has no IMU topic {topic}: give --imu-file")
    rows = np.array(
        [
            (t, *(getattr(v, axis) for v in (m.angular_velocity, m.linear_acceleration) for axis in "xyz"))
            for t, m in messages(path, topic or topics[0])
        ]
    )
    return ImuSamples(rows[:, 0], rows[:, 1:4], rows[:, 4:])


def _sensor_logger(folder: Path) -> ImuSamples:
    """Its Accelerometer.csv has gravity taken out, and Gravity.csv holds that."""
    tables = [read_table(folder / f"{name}.csv") for name in ("Gyroscope", "Accelerometer", "Gravity")]
    times_s = tables[0].times_s(tables[0].time_column())
    rates, moving, gravity = (
        np.column_stack(
            [
                np.interp(times_s, table.times_s(table.time_column()), axis)
                for axis in table.numbers(*table.required("x", "y", "z")).T
            ]
        )
        for table in tables
    )
    return ImuSamples(times_s, rates, moving + gravity)


def read_rig(paths: Sequence[Path], imu_from_camera: Rigid | None = None) -> ImuRig:
    """From EuRoC's sensor.yaml files, or Kalibr's camchain-imucam and imu files. Later files win."""
    values, body_from_imu = dict[str, float](), Rigid()
    for path in paths:
        document = read_document(read_text(path, MAX_CALIBRATION_BYTES), path)
        data: dict[str, Any] = document | document.get("cam0", {}) | document.get("imu0", {})
        try:
            values |= {
                name: numbers(data[key])[0]
                for name, key in (_NOISE_KEYS | {"camera_delay_s": "timeshift_cam_imu"}).items()
                if key in data
            }
            poses = {key: _rigid(data[key]) for key in ("t_bs", "t_imu_cam", "t_cam_imu") if key in data}
        except (ValueError, KeyError, IndexError, TypeError) as error:
            raise InputError(
                f"{path} is not a usable IMU calibration ({error}): correct that value"
            ) from None
        if data.get("sensor_type") == "imu":
            body_from_imu = poses.get("t_bs", body_from_imu)
        elif poses:
            imu_from_camera = (
                poses["t_cam_imu"].inverse() if "t_cam_imu" in poses else next(iter(poses.values()))
            )
    if imu_from_camera is None:
        raise InputError(
            "how the IMU is mounted to the camera is not known: "
            "give a Kalibr or EuRoC file with --imu-calibration"
        )
    return replace(ImuRig(body_from_imu.inverse() @ imu_from_camera), **values)  # type: ignore[arg-type]


def _rigid(value: Any) -> Rigid:
    matrix = np.array(numbers(value)).reshape(4, 4)
    if not (np.isfinite(matrix).all() and np.allclose(Rigid.from_matrix(matrix).matrix, matrix, atol=1e-2)):
        raise ValueError("a transform is not rigid")
    return Rigid.from_matrix(matrix)


def check_log(samples: ImuSamples, name: str, first_frame_s: float, progress: Progress) -> None:
    if fault := _fault(samples, first_frame_s):
        raise InputError(f"the IMU log {name} {fault}")
    if len(gaps := np.flatnonzero(np.diff(samples.times_s) > _NOTED_GAP_S)):
        progress.note(
            f"the IMU log has {len(gaps)} gaps of over {1000 * _NOTED_GAP_S:.0f} ms, "
            f"the first at {samples.times_s[gaps[0]]:.3f} s"
        )


def _fault(samples: ImuSamples, first_frame_s: float) -> str | None:
    times_s, steps_s = samples.times_s, np.diff(samples.times_s)
    if len(samples) < 10 or not np.isfinite([samples.rates, samples.forces]).all():
        return "has fewer than 10 samples, or one that is not finite: record it again"
    force = np.median(np.linalg.norm(samples.forces, axis=1))
    rates = np.linalg.norm(samples.rates, axis=1)
    if (steps_s < 0).any():
        return f"goes back in time at {times_s[steps_s.argmin()]:.3f} s: sort it"
    if (rate_hz := 1 / max(np.median(steps_s), 1e-9)) < _MIN_RATE_HZ:
        return (
            f"has a rate of {rate_hz:.3g} Hz: "
            f"record at {_MIN_RATE_HZ:.0f} Hz or more, and check the unit of its times"
        )
    if steps_s.max() > _MAX_GAP_S:
        return (
            f"has a gap of {steps_s.max():.2f} s at {times_s[steps_s.argmax()]:.3f} s: "
            "split the recording there"
        )
    if 0.8 < force < 1.2 and np.median(rates) < 0.7 * GRAVITY:
        return f"has accelerations of about {force:.2f}, so they seem to be in g: multiply them by {GRAVITY}"
    if not 0.8 * GRAVITY < force < 1.3 * GRAVITY:
        return (
            f"has accelerations of about {force:.3g}: "
            "they must be in m/s², include gravity, and follow the rates"
        )
    if rates.max() > _MAX_RATE or np.median(rates) > _MAX_TYPICAL_RATE:
        return f"has rates of up to {rates.max():.0f}, so they seem to be in degrees: give radians a second"
    if not times_s[0] - 1 <= first_frame_s < times_s[-1]:
        return (
            f"spans {times_s[0]:.3f} to {times_s[-1]:.3f} s, "
            f"and the frames start at {first_frame_s:.3f} s: give both the same clock"
        )
    return None
