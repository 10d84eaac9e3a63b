"""A trajectory's absolute and relative pose errors against a reference, and its recall."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from slam_core.arrays import Floats, best_per_group, interpolate
from slam_core.errors import InputError
from slam_core.estimation.alignment import align
from slam_core.geometry.trajectory import SAME_FRAME_S, Trajectory
from slam_core.geometry.transforms import Similarity, unrotate
from slam_core.runtime.progress import SILENT, Progress

Alignment = Literal["none", "rigid", "similarity", "orientation"]

RECALL_THRESHOLDS = {
    "1cm_1deg": (0.01, 1),
    "2cm_2deg": (0.02, 2),
    "5cm_5deg": (0.05, 5),
    "25cm_2deg": (0.25, 2),
    "50cm_5deg": (0.5, 5),
    "5m_10deg": (5, 10),
}
"""Pairs of metres and degrees. The last three are those of the long-term visual localization benchmarks."""

_FASTEST_CAMERA_HZ = 65.0  # A faster reference is a motion capture or an IMU, whose rows are not frames.
_OTHER_RATE = 1.5  # Two rates or time steps differ, and do not just jitter, if their ratio exceeds this.
_LONGEST_GAP_S = 0.1  # A longer gap in such a reference is a dropout, in which no frames are expected.


@dataclass(frozen=True, eq=False)
class Evaluation:
    """An estimate and a reference, paired by time and aligned."""

    estimate: Trajectory
    """Aligned, and row for row with `truth`."""
    truth: Trajectory
    """The reference at the times of the paired poses."""
    reference: Trajectory
    """The whole reference."""
    scale: float
    """The factor that the alignment applied to the estimate."""
    frames: int
    """The denominator of coverage and recall: the reference's rows, or the frames that a dense one spans."""

    @property
    def coverage(self) -> float:
        """The share of the reference's frames that have a pose. The errors are of those frames only."""
        return len(self.truth) / self.frames

    @property
    def median_m(self) -> float:
        return float(np.median(self.errors_m))

    @property
    def rmse_m(self) -> float:
        return _rms(self.errors_m)

    @property
    def median_deg(self) -> float:
        return float(np.median(self.errors_deg))

    @property
    def errors_m(self) -> Floats:
        """Each paired pose's distance from the truth, in the reference's unit."""
        return np.asarray(np.linalg.norm(self.estimate.positions - self.truth.positions, axis=1))

    @property
    def errors_deg(self) -> Floats:
        """Each paired pose's angle from the true orientation."""
        return _angles_deg(self.truth.rotations, self.estimate.rotations)

    def figures(self) -> dict[str, float]:
        """All that `anchorslam eval --json` prints: also relative errors, jitter and recall."""
        metres = self.errors_m
        degrees = self.errors_deg
        own_turns, own_steps = _steps(self.estimate)
        true_turns, true_steps = _steps(self.truth)
        offsets = self.estimate.positions - self.truth.positions
        figures = {
            "coverage": self.coverage,
            "first_pose_s": self.truth.times_s[0] - self.reference.times_s[0],
            "rmse_m": self.rmse_m,
            "mean_m": metres.mean(),
            "median_m": self.median_m,
            "max_m": metres.max(),
            "rmse_deg": _rms(degrees),
            "median_deg": self.median_deg,
            "relative_rmse_m": _rms(np.linalg.norm(own_steps - true_steps, axis=1)),
            "relative_rmse_deg": _rms(_angles_deg(true_turns, own_turns)),
            "jitter_m": _rms(np.linalg.norm(np.diff(offsets, axis=0), axis=1)),
            "scale": self.scale,
        }
        for name, (limit_m, limit_deg) in RECALL_THRESHOLDS.items():
            figures[f"within_{name}"] = ((metres < limit_m) & (degrees < limit_deg)).sum() / self.frames
        return {name: float(value) for name, value in figures.items()}


def evaluate(
    estimate: Trajectory,
    reference: Trajectory,
    alignment: Alignment = "none",
    tolerance_s: float = SAME_FRAME_S,
    progress: Progress = SILENT,
) -> Evaluation:
    """Pair the poses by time, and move the estimate onto the reference."""
    own_hz, true_hz = _rate_hz(estimate), _rate_hz(reference)
    is_dense = true_hz > max(_FASTEST_CAMERA_HZ, _OTHER_RATE * own_hz) and own_hz > 0
    paired, truth = (_interpolated if is_dense else _nearest)(estimate, reference, tolerance_s)
    if len(truth) < 3:
        raise InputError(
            f"the estimate ({_span(estimate)}) and the reference ({_span(reference)}) have {len(truth)} "
            f"times in common to within {1000 * tolerance_s:g} ms: check their clocks, or raise --tolerance"
        )
    frames = len(reference)
    if is_dense:
        steps_s = np.diff(reference.times_s)
        frames = max(round(steps_s[steps_s <= _LONGEST_GAP_S].sum() * own_hz) + 1, len(truth))
        progress.note(
            f"the reference has {true_hz:.0f} Hz, so coverage and recall count frames at the estimate's "
            f"{own_hz:.3g} Hz"
        )
    elif true_hz > _OTHER_RATE * own_hz > 0:
        progress.note(
            f"the reference has {true_hz:.3g} Hz and the estimate {own_hz:.3g}: "
            "the frames between count as missed"
        )
    truth_from_estimate = _alignment(paired, truth, alignment)
    return Evaluation(paired.moved(truth_from_estimate), truth, reference, truth_from_estimate.scale, frames)


def _rate_hz(poses: Trajectory) -> float:
    """The rate of the rows, leaving gaps aside. It is 0 for a single row."""
    steps_s = np.diff(poses.times_s)
    usual_s = steps_s[steps_s <= _OTHER_RATE * np.percentile(steps_s, 25)] if len(steps_s) else steps_s
    return 1 / float(usual_s.mean()) if usual_s.any() else 0.0


def _nearest(
    estimate: Trajectory, reference: Trajectory, tolerance_s: float
) -> tuple[Trajectory, Trajectory]:
    """Each reference row that has an estimate within the tolerance, with the closest one."""
    rows, close = reference.nearest(estimate.times_s, tolerance_s)
    estimate = estimate[close]
    rows = rows[close]
    best = best_per_group(rows, np.abs(reference.times_s[rows] - estimate.times_s))
    return estimate[best], reference[rows[best]]


def _interpolated(
    estimate: Trajectory, reference: Trajectory, tolerance_s: float
) -> tuple[Trajectory, Trajectory]:
    """The estimate's rows that the reference covers, and the reference interpolated at their times."""
    estimate = estimate[reference.nearest(estimate.times_s, max(tolerance_s, 1 / _rate_hz(reference)))[1]]
    times_s = np.clip(estimate.times_s, *reference.times_s[[0, -1]])
    rotations = Slerp(reference.times_s, Rotation.from_matrix(reference.rotations))(times_s).as_matrix()
    positions = interpolate(times_s, reference.times_s, reference.positions)
    return estimate, Trajectory(estimate.times_s, rotations, positions)


def _alignment(estimate: Trajectory, truth: Trajectory, alignment: Alignment) -> Similarity:
    """The transform from the estimate to the truth. Collinear positions leave a rotation open, and fail."""
    if alignment == "none":
        return Similarity()
    if alignment == "orientation":
        turns = Rotation.from_matrix(truth.rotations @ estimate.rotations.transpose(0, 2, 1))
        turn = turns.mean().as_matrix()
        return Similarity(1.0, turn, truth.positions.mean(axis=0) - turn @ estimate.positions.mean(axis=0))
    for name, path in (("estimate", estimate), ("reference", truth)):
        extents = np.linalg.svd(path.positions - path.positions.mean(axis=0), compute_uv=False)
        if extents[1] <= 1e-4 * extents[0] + 1e-9:
            shape = "a straight line" if extents[0] > 1e-6 else "a single point"
            raise InputError(
                f"the {name}'s path is {shape}, which leaves a {alignment} alignment open: "
                "use --align orientation or --align none"
            )
    return align(estimate.positions, truth.positions, with_scale=alignment == "similarity")


def _steps(path: Trajectory) -> tuple[Floats, Floats]:
    """The relative rotation and translation from each pose to the next, in the earlier one's axes."""
    turns = path.rotations[:-1].transpose(0, 2, 1) @ path.rotations[1:]
    return turns, unrotate(path.rotations[:-1], np.diff(path.positions, axis=0))


def _angles_deg(first: Floats, second: Floats) -> Floats:
    return np.asarray(np.degrees(Rotation.from_matrix(first.transpose(0, 2, 1) @ second).magnitude()))


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _span(path: Trajectory) -> str:
    return f"{path.times_s[0]:.3f} to {path.times_s[-1]:.3f} s" if len(path) else "empty"
