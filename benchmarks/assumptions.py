"""What a build with no poses assumes: the direction up, the calibration, and the scale at a sudden turn."""

from pathlib import Path

import numpy as np

from benchmarks.harness import Column, Figures, anchorslam, run_parts, table
from benchmarks.walks import shape_of_map
from slam_core.geometry.trajectory import Trajectory
from slam_core.geometry.transforms import nearest_rotation, stack
from slam_core.maps.store import MapStore
from slam_io.calibration.files import write_calibration
from slam_io.logs.poses import read_trajectory
from slam_io.recordings.sources import open_recording

_TRUE_UPS = {
    "tum-xyz": (0, 0, 1),
    "euroc-mh05": (0, 0, 1),
    "iphone-chair": (0, 1, 0),
    "iphone-corridor": (0, 1, 0),
    "kitti-van": (0, 0, 1),
}
_WRONG_FOCAL = 1.06
_SECOND_PASS = slice(470, None)  # The frames of street-loop that pass its start again.
_FIRST_PASS = slice(0, 60)
_BEFORE_TURN_S = (134.0, 141.0)
_AFTER_TURN_S = (143.5, 152.5)
_COLMAP_PACE_RATIO = 0.93  # Of the median steps in those two stretches of oxford.
_LENS: dict[str, Column] = {"focal length (px)": ("focal_px", 1, 0)}


def built(sequence: Path, work: Path, *flags: object) -> MapStore:
    """The sequence's map with no poses, which is built once for each set of flags."""
    if not (folder := work / f"{sequence.name}-unposed{len(flags)}").exists():
        anchorslam("map", "build", sequence, "--no-surface", "--out", folder, *flags)
    return MapStore(folder)


def path_of(store: MapStore) -> Trajectory:
    return Trajectory.of((view.time_s, view.world_from_camera) for view in store.views())


def up(data: Path, work: Path) -> None:
    rows = {}
    for name, true_up in _TRUE_UPS.items():
        store = built(data / name, work)
        views = store.views()
        truth = read_trajectory(data / name / "groundtruth.txt")
        true = stack(
            [truth.pose(row) for row in truth.nearest(np.array([view.time_s for view in views]))[0]]
        )[0]
        own = stack([view.world_from_camera for view in views])[0]
        frame = store.manifest.frame
        true_from_own = nearest_rotation(np.einsum("nij,nkj->ik", true, own))
        cosine = float(np.array(true_up) @ true_from_own @ np.array(frame.up))
        rows[name] = {"error_deg": np.degrees(np.arccos(min(cosine, 1))), "sigma_deg": frame.up_sigma_deg}
    table("The direction up", rows, {"error (°)": ("error_deg", 1, 1), "sigma (°)": ("sigma_deg", 1, 1)})


def focal(data: Path, work: Path) -> None:
    sequence = data / "kitti-00"
    wrong = work / "kitti-00-wrong.yaml"
    write_calibration(wrong, next(iter(open_recording(sequence))).camera.zoomed(_WRONG_FOCAL))
    rows = {}
    for label, flags in {"as calibrated": (), "6% too long": ("--camera", wrong)}.items():
        store = built(sequence, work, *flags)
        rows[label] = shape_of_map(store.folder, sequence) | {"focal_px": store.views()[0].camera.focal_px}
    table("kitti-00", rows, _LENS | {"RMSE (cm)": ("rmse_m", 100, 0)})


def loop(data: Path, work: Path) -> None:
    store = built(data / "street-loop", work)
    times_s = np.array([frame.time_s for frame in open_recording(data / "street-loop")])
    path = path_of(store)
    centres = np.column_stack([np.interp(times_s, path.times_s, axis) for axis in path.positions.T])
    gaps = np.linalg.norm(centres[_SECOND_PASS, None] - centres[_FIRST_PASS], axis=2).min(axis=1)
    length = np.linalg.norm(np.diff(centres, axis=0), axis=1).sum()
    row = {"gap": gaps.max() / length, "focal_px": store.views()[0].camera.focal_px}
    table(
        "street-loop",
        {"with its calibration": row},
        _LENS | {"second pass, of the length (%)": ("gap", 100, 2)},
    )


def joints(data: Path, work: Path) -> None:
    rows = {name: joint_figures(built(data / name, work)) for name in ("oxford", "courthouse")}
    columns: dict[str, Column] = {
        "views in the map": ("views", 1, 0),
        "left out": ("left_out", 1, 0),
        "scale after the turn, over COLMAP's": ("scale", 1, 2),
    }
    table("Frames far apart", rows, columns)


def joint_figures(store: MapStore) -> Figures:
    """The views kept, and the step in scale at oxford's turn if the map has both of its sides."""
    path = path_of(store)
    paces = np.linalg.norm(np.diff(path.positions, axis=0), axis=1) / np.diff(path.times_s)
    before, after = (
        paces[(path.times_s[1:] >= first_s) & (path.times_s[1:] <= last_s)]
        for first_s, last_s in (_BEFORE_TURN_S, _AFTER_TURN_S)
    )
    has_turn = store.folder.name.startswith("oxford") and len(before) and len(after)
    scale = np.median(after) / np.median(before) / _COLMAP_PACE_RATIO if has_turn else None
    return {"views": len(path), "left_out": len(store.manifest.unregistered), "scale": scale}


if __name__ == "__main__":
    run_parts(__doc__, {"up": up, "focal": focal, "loop": loop, "joints": joints})
