"""Checks of a run beyond its error: whether its sigmas are honest, and whether a loop closes."""

from pathlib import Path

import cv2
import numpy as np
from scipy.spatial.distance import cdist

from slam_core.geometry.trajectory import Trajectory
from slam_io.logs.poses import read_trajectory
from slam_io.recordings.recording import Recording
from slam_lab.evaluation.accuracy import evaluate

_SAME_SHIFT = 0.01  # Two matches agree if their displacements differ by less than this share of the width.


def sigma_figures(run: Path, reference: Trajectory) -> dict[str, float]:
    """Compare `uncertainty.csv` with the errors of `live.txt`, with no alignment."""
    live = read_trajectory(run / "live.txt")
    found = evaluate(live, reference)
    table = np.loadtxt(run / "uncertainty.csv", delimiter=",", skiprows=1)
    sigmas = table[live.nearest(found.estimate.times_s)[0], 1]
    return {
        "sigma_median_m": float(np.median(sigmas)),
        "sigma_over_error": float(np.median(sigmas) / np.median(found.errors_m)),
        "within_three_sigmas": float(np.mean(found.errors_m <= 3 * sigmas)),
    }


def loop_figures(path: Trajectory, recording: Recording) -> dict[str, float]:
    """How far a path ends from its start, and from the early frame that looks most like the last one.

    A walk seldom stops just where it began. So the `twin` of the last frame is sought in the first tenth:
    the frame whose SIFT matches with it have the largest cluster of equal displacements. Both gaps are
    fractions of the path's length.
    """
    frames = list(recording)
    sift = cv2.SIFT.create(1000)
    last, last_descriptors = sift.detectAndCompute(frames[-1].grey(), None)
    counts = []
    for frame in frames[: len(frames) // 10]:
        own, descriptors = sift.detectAndCompute(frame.grey(), None)
        matches = cv2.BFMatcher(crossCheck=True).match(descriptors, last_descriptors)
        shifts = np.array([np.subtract(own[match.queryIdx].pt, last[match.trainIdx].pt) for match in matches])
        counts.append((cdist(shifts, shifts) < _SAME_SHIFT * frame.camera.width).sum(axis=1).max())
    twin = int(np.argmax(counts))
    length = np.linalg.norm(np.diff(path.positions, axis=0), axis=1).sum()
    rows = path.nearest(np.array([frames[twin].time_s, frames[0].time_s]))[0]
    twin_gap, end_gap = np.linalg.norm(path.positions[rows] - path.positions[-1], axis=1) / length
    return {"coverage": len(path) / len(frames), "twin": twin, "twin_gap": twin_gap, "end_gap": end_gap}
