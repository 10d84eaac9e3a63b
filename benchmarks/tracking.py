"""Tracking with no server where assumptions fail: a wrong calibration, moving things, frames far apart.

DATA holds the sequences of a part. One that is missing is left out. All runs are in lockstep.
"""

from pathlib import Path

import cv2
import numpy as np
from scipy.spatial.distance import cdist

from benchmarks.harness import Column, Figures, run_parts, table, track
from slam_io.logs.poses import read_trajectory
from slam_io.recordings.sources import open_recording

_LOCKSTEP = ("--pace", "lockstep")
_COLUMNS: dict[str, Column] = {
    "in one frame (%)": ("live_coverage", 100, 0),
    "live RMSE": ("live_rmse_m", 1, 2),
    "final RMSE": ("final_rmse_m", 1, 2),
    "focal length (px)": ("focal_px", 1, 0),
    "warnings": ("warning_count", 1, 0),
}
_FIRST_PASS, _SECOND_PASS = slice(0, 60), slice(470, None)  # The frames of `street-loop` in the same street.


def tracked(sequence: Path, out: Path, *flags: object) -> Figures:
    found = track(sequence, out, "similarity", *_LOCKSTEP, *flags)
    return found | {"focal_px": found["settings"]["camera"]["fx"], "warning_count": len(found["warnings"])}


def focal(data: Path, work: Path) -> None:
    """`kitti-00` with a calibration whose focal length is wrong."""
    if not (sequence := data / "kitti-00").exists():
        return
    camera = next(iter(open_recording(sequence))).camera
    rows = {}
    for factor in (1.0, 0.94, 1.06):
        storage = cv2.FileStorage(str(file := work / f"kitti-{factor}.yaml"), cv2.FILE_STORAGE_WRITE)
        storage.write("image_width", camera.width)
        storage.write("image_height", camera.height)
        storage.write("camera_matrix", camera.zoomed(factor).matrix)
        storage.write("distortion_coefficients", np.zeros((5, 1)))
        storage.release()
        rows[f"times {factor}"] = tracked(sequence, work / "focal", "--camera", file)
    table("kitti-00 with a wrong focal length", rows, _COLUMNS)


def traffic(data: Path, work: Path) -> None:
    """The worst error in orientation on `kitti-jam`, against the first frame."""
    if not (sequence := data / "kitti-jam").exists():
        return
    truth = read_trajectory(sequence / "groundtruth.txt")
    rows = {}
    for seed in range(3):
        found = tracked(sequence, out := work / "traffic", "--seed", seed)
        live = read_trajectory(out / "live.txt")
        true_poses = (truth.pose(row) for row in truth.nearest(live.times_s)[0])
        offsets = [pose @ live.pose(row).inverse() for row, pose in enumerate(true_poses)]
        worst_deg = max((offsets[0].inverse() @ offset).angle_deg for offset in offsets)
        rows[f"seed {seed}"] = found | {"worst_deg": worst_deg}
    table("kitti-jam", rows, _COLUMNS | {"worst (°)": ("worst_deg", 1, 1)})


def sparse(data: Path, work: Path) -> None:
    """Recordings whose frames are far apart."""
    sequences = [data / name for name in ("iphone-corridor", "terrace", "kitti-van")]
    rows = {path.name: tracked(path, work / path.name) for path in sequences if path.exists()}
    table("Frames far apart", rows, _COLUMNS)


def loop(data: Path, work: Path) -> None:
    """How far the second pass of `street-loop` lies from the first, as a share of the path's length."""
    if not (sequence := data / "street-loop").exists():
        return
    found = tracked(sequence, out := work / "loop")
    for name in ("live", "final"):
        positions = read_trajectory(out / f"{name}.txt").positions
        gaps = cdist(positions[_SECOND_PASS], positions[_FIRST_PASS]).min(axis=1)
        found[f"{name}_gap"] = gaps.max() / np.linalg.norm(np.diff(positions, axis=0), axis=1).sum()
    columns: dict[str, Column] = {f"{name} gap (%)": (f"{name}_gap", 100, 2) for name in ("live", "final")}
    table("street-loop", {"its own calibration": found}, columns | {"focal length (px)": ("focal_px", 1, 0)})


if __name__ == "__main__":
    run_parts(__doc__, {"focal": focal, "traffic": traffic, "sparse": sparse, "loop": loop})
