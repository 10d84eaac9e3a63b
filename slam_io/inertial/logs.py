"""Reading an IMU's log and calibration, and checking them before they are trusted."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np

from slam_core.arrays import interpolate
from slam_core.errors import InputError
from slam_core.geometry.trajectory import upright_from_sensor
from slam_core.geometry.transforms import Rigid, rotation_exp
from slam_core.inertial.model import GRAVITY, ImuLog, ImuRig, ImuSamples
from slam_core.runtime.progress import Progress
from slam_io.calibration.rigs import read_rig_file
from slam_io.inertial.synchronization import gyroscope_offset
from slam_io.logs.sensor_logger import SensorLogger
from slam_io.recordings.captures.stray import is_stray_scan
from slam_io.recordings.clock import log_lead_s
from slam_io.recordings.posed import turns_to_upright
from slam_io.recordings.recording import Recording
from slam_io.recordings.sources import is_bag, split_topic
from slam_io.text.headers import METRES_A_SECOND_SQUARED, RADIANS_A_SECOND
from slam_io.text.tables import TextTable, read_table

_MIN_RATE_HZ = 40.0  # Slower samples cannot follow a hand's motion.
_NOTED_GAP_S = 0.05
_MAX_GAP_S = 0.5  # A longer gap cannot be integrated across.
# Rates above these, in rad/s, mean that the log is in degrees.
_MAX_RATE = 35.0  # Gyroscopes saturate here.
_MAX_TYPICAL_RATE = 2.5  # Of the median.
# Column names without their axis letter or punctuation. EuRoC's are w_RS_S_x and a_RS_S_x.
_RATE_NAMES = ("wrss", "w", "gyro", "gyr", "g", "alpha", "omega")
_FORCE_NAMES = ("arss", "a", "acc", "accel")
_PROBED_MESSAGES = 50  # Of each topic, to see whether it has rates, forces or both.
_CLOCK_MARGIN_S = 4.0  # A creation time is in whole seconds, and a phone takes a moment to close the file.
_LONGEST_SEARCH_S = 300.0  # Of a log with an unrelated clock, this much is searched for the video's start.


def load_imu(
    source: str,
    recording: Recording,
    file: Path | None,
    calibrations: Sequence[Path],
    progress: Progress,
    offset_s: float = 0.0,
) -> tuple[ImuSamples, ImuRig]:
    """The samples and the rig that `with_imu` finds."""
    log = _load(source, recording, file, calibrations, progress, offset_s)
    return log.samples, log.rig


def with_imu(
    source: str,
    recording: Recording,
    file: Path | None,
    calibrations: Sequence[Path],
    progress: Progress,
    offset_s: float = 0.0,
) -> Recording:
    """The recording with the IMU of `file`, or its own: a scan's, EuRoC's, a bag's or Stray Scanner's."""
    return replace(recording, imu=_load(source, recording, file, calibrations, progress, offset_s))


def _load(
    source: str,
    recording: Recording,
    file: Path | None,
    calibrations: Sequence[Path],
    progress: Progress,
    offset_s: float,
) -> ImuLog:
    if recording.is_live:
        raise InputError("a live camera has no IMU log: feed an InertialSession through the Python API")
    if (known := recording.imu) and not file:
        if not calibrations:
            return known
        return ImuLog(known.samples, read_rig(calibrations, known.rig.imu_from_camera, source), True)
    folder = split_topic(source)[0]
    own = [folder / name for name in ("mav0/imu0/data.csv", "imu0/data.csv", "imu.csv")]
    own += [folder] if is_bag(folder) else []
    if (path := file or next((path for path in own if path.exists()), None)) is None:
        raise InputError(f"{source} has no IMU log: give one with --imu-file")
    samples, is_phone = _read(path, is_stray_scan(path.parent), progress)
    first = next(iter(recording))
    sensors = [folder / mav / name / "sensor.yaml" for mav in ("mav0", "") for name in ("cam0", "imu0")]
    phone = Rigid(first.phone_from_camera) if is_phone else None
    rig = read_rig([*filter(Path.is_file, sensors), *calibrations], phone, source)
    on_camera_clock = replace(samples, times_s=samples.times_s - rig.camera_delay_s)
    lead_s = _lead_s(recording, on_camera_clock, str(path), offset_s, progress)
    samples = replace(samples, times_s=samples.times_s - lead_s)
    check_log(samples, str(path), first.time_s + rig.camera_delay_s, progress)
    if phone and np.allclose(rig.imu_from_camera.matrix, phone.matrix):
        return ImuLog(samples, rig)
    turns = turns_to_upright(recording, partial(_turn_between, samples, rig), "the IMU's mounting", progress)
    imu_from_upright = rig.imu_from_camera @ Rigid(upright_from_sensor(turns).T)
    return ImuLog(samples, replace(rig, imu_from_camera=imu_from_upright), calibrated=True)


def _lead_s(
    recording: Recording, samples: ImuSamples, name: str, offset_s: float, progress: Progress
) -> float:
    """The offset from the frames' clock to the log's. If they differ, the camera's turns refine it."""
    first_s = next(iter(recording)).time_s
    times_s = samples.times_s
    # Fusion needs hundredths of a second, so taking the two to start together would be of no use.
    lead_s = log_lead_s(recording, times_s, name, offset_s, progress, may_guess=False)
    has_own_clock = recording.seek is None or first_s >= 1
    if (has_own_clock and not lead_s) or _fault(samples, times_s[0]):
        return lead_s
    in_log = times_s[0] - _CLOCK_MARGIN_S <= first_s + lead_s < times_s[-1]
    first, last = (lead_s, lead_s) if in_log else (times_s[0] - first_s, times_s[-1] - first_s)
    found = gyroscope_offset(
        recording, samples, first - _CLOCK_MARGIN_S, min(last, first + _LONGEST_SEARCH_S) + _CLOCK_MARGIN_S
    )
    if found is None:
        if lead_s:
            progress.note(
                "the camera's turns cannot confirm the IMU log's clock, which must be right to a few "
                "hundredths of a second: shake the camera a little as you start, or give --log-offset"
            )
        return lead_s
    if abs(error_s := found.offset_s - lead_s) <= found.uncertainty_s:
        progress.note(
            f"the camera's turns confirm the IMU log's clock, to within {found.uncertainty_s:.2f} s"
        )
        return lead_s
    progress.note(
        f"the camera's turns put the first frame {first_s + found.offset_s - times_s[0]:.3f} s into {name}"
        + (f", {abs(error_s):.3f} s from where the clocks put it" if in_log else "")
        + ", so that is used"
    )
    return found.offset_s


def _turn_between(samples: ImuSamples, rig: ImuRig, first_s: float, second_s: float) -> Rigid | None:
    """The camera's rotation between two frames, by the gyroscope."""
    start_s, end_s = first_s + rig.camera_delay_s, second_s + rig.camera_delay_s
    if not samples.times_s[0] <= start_s < end_s <= samples.times_s[-1]:
        return None
    steps_s, rates, _ = samples.steps(start_s, end_s)
    turns = steps_s[:, None] * rates @ rig.imu_from_camera.rotation
    return Rigid(reduce(np.matmul, map(rotation_exp, turns)))


def _read(path: Path, is_stray: bool, progress: Progress) -> tuple[ImuSamples, bool]:
    """The samples, and whether they are in a phone's axes."""
    bag, topic = split_topic(path)
    if is_bag(bag):
        return _bag(bag, topic, progress), False
    if path.is_dir():
        return ImuSamples(*SensorLogger(path).imu()), True
    table = read_table(path)
    rates = table.numbers(*_triple(table, _RATE_NAMES, 1), units=RADIANS_A_SECOND)
    forces = table.numbers(*_triple(table, _FORCE_NAMES, 4), units=METRES_A_SECOND_SQUARED)
    if is_stray:  # Core Motion gives the pull of gravity, in g.
        forces = -forces * (GRAVITY if np.median(np.linalg.norm(forces, axis=1)) < 2 else 1)
    return ImuSamples(table.times_s(progress=progress), rates, forces), is_stray


def _triple(table: TextTable, names: Sequence[str], euroc_column: int) -> Sequence[int]:
    """The x, y and z columns under one of these names, or else those of EuRoC's seven columns."""
    for name in names:
        columns = [column for axis in "xyz" if (column := table.column(name + axis)) is not None]
        if len(columns) == 3:
            return columns
    if table.width != 7:
        raise InputError(f"{table.path} is not an IMU log: give the columns time, wx, wy, wz, ax, ay, az")
    return range(euroc_column, euroc_column + 3)


def _bag(path: Path, wanted: str, progress: Progress) -> ImuSamples:
    """Read one topic with both, or join a gyroscope's and an accelerometer's, as RealSense has them."""
    from slam_io.recordings.layouts.bags import topics_of

    topics = topics_of(path, "sensor_msgs/msg/Imu")
    if not topics or (wanted and wanted not in topics):
        raise InputError(
            f"{path} has no IMU topic {wanted}: "
            f"choose from {', '.join(topics) or 'another file'} with --imu-file"
        )
    starts = {topic: _topic(path, topic, _PROBED_MESSAGES) for topic in topics}
    with_rates = [topic for topic, start in starts.items() if start.rates.any()]
    with_forces = [topic for topic, start in starts.items() if start.forces.any()]
    with_both = [topic for topic in with_forces if topic in with_rates]
    topic = wanted or (with_both or with_forces or topics)[0]

    def kinship(other: str) -> tuple[bool, int]:
        """Ranks the topic itself first, and then those that share most parts of its name."""
        return other == topic, len(set(other.split("/")) & set(topic.split("/")))

    gyroscope = max(with_rates or [topic], key=kinship)
    accelerometer = max(with_forces or [topic], key=kinship)
    if len(topics) > 1:
        progress.note(f"using the IMU on {' and '.join(dict.fromkeys([gyroscope, accelerometer]))}")
    samples = _topic(path, gyroscope)
    if accelerometer == gyroscope:
        return samples
    other = _topic(path, accelerometer)
    check_log(other, f"{path}#{accelerometer}", other.times_s[0], progress)
    samples = samples[(samples.times_s >= other.times_s[0]) & (samples.times_s <= other.times_s[-1])]
    if len(samples) == 0:
        raise InputError(
            f"the topics {gyroscope} and {accelerometer} of {path} do not overlap: give both the same clock"
        )
    return replace(samples, forces=interpolate(samples.times_s, other.times_s, other.forces))


def _topic(path: Path, topic: str, count: int | None = None) -> ImuSamples:
    from slam_io.recordings.layouts.bags import messages

    def vector(message: Any, name: str) -> tuple[float, ...]:
        value = getattr(message, name)
        is_absent = getattr(message, f"{name}_covariance")[0] == -1  # ROS's mark for what is not measured.
        return (0, 0, 0) if is_absent else (value.x, value.y, value.z)

    timed = itertools.islice(messages(path, topic), count)
    values = [(t, *vector(m, "angular_velocity"), *vector(m, "linear_acceleration")) for t, m in timed]
    rows = np.reshape(values, (-1, 7))
    return ImuSamples(rows[:, 0], rows[:, 1:4], rows[:, 4:])


def read_rig(paths: Sequence[Path], imu_from_camera: Rigid | None = None, source: str = "") -> ImuRig:
    """The mounting and the noise in these files. Later files win."""
    values: dict[str, float] = {}
    body_from_imu = Rigid()
    for file in (read_rig_file(path, source) for path in paths):
        values |= file.values
        if file.is_of_imu:
            body_from_imu = file.body_from_sensor or body_from_imu
        else:
            imu_from_camera = file.body_from_sensor or imu_from_camera
    if imu_from_camera is None:
        raise InputError(
            "how the IMU is mounted to the camera is not known: "
            "give a Kalibr or EuRoC file with --imu-calibration"
        )
    return ImuRig(body_from_imu.inverse() @ imu_from_camera, **values)


def check_log(samples: ImuSamples, name: str, first_frame_s: float, progress: Progress) -> None:
    if fault := _fault(samples, first_frame_s):
        raise InputError(f"the IMU log {name} {fault}")
    if len(gaps := np.flatnonzero(np.diff(samples.times_s) > _NOTED_GAP_S)):
        progress.note(
            f"the IMU log has {len(gaps)} gaps of over {1000 * _NOTED_GAP_S:.0f} ms, "
            f"the first at {samples.times_s[gaps[0]]:.3f} s"
        )


def _fault(samples: ImuSamples, first_frame_s: float) -> str | None:
    """Why the log cannot be used, with the remedy, or None."""
    times_s = samples.times_s
    steps_s = np.diff(times_s)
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
            f"and the frames start at {first_frame_s:.3f} s: "
            "give both the same clock, or with --log-offset how far into the log they start"
        )
    return None
