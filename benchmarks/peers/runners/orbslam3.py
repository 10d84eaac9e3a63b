"""Run monocular ORB-SLAM3 on a sequence at its frame rate.

    orbslam3.py SEQUENCE OUT.txt

OUT.txt gets the pose that was reported for each frame, in the longest run without a new map. OUT.txt.final
gets the poses after ORB-SLAM3's last optimization.

The stock vocabulary is used if PYORBSLAM3_VOCAB names it. Otherwise one is trained once, on the images of the
sequence and of those beside it, which if anything favours ORB-SLAM3 on them.
"""

import json
import os
import sys
import tempfile
import time
from pathlib import Path

import cv2
import numpy as np
import pyorbslam3
from scipy.spatial.transform import Rotation

from benchmarks.peers.runners.sequence import read_frames, read_image, read_intrinsics, write_poses

_BRANCHES = 10
_LEVELS = 6
_VIEWER_KEYS = (
    "KeyFrameSize",
    "KeyFrameLineWidth",
    "GraphLineWidth",
    "PointSize",
    "CameraSize",
    "CameraLineWidth",
    "ViewpointX",
    "ViewpointY",
    "ViewpointZ",
    "ViewpointF",
)


def train_vocabulary(data: Path, path: Path) -> None:
    """Write a DBoW2 text vocabulary: hierarchical k-majority, with inverse-document-frequency weights."""
    rng = np.random.default_rng(0)
    orb = cv2.ORB.create(1000)
    images = sorted([*data.rglob("*.jpg"), *data.rglob("*.png")])[::4]
    described = (orb.detectAndCompute(read_image(image), None)[1] for image in images)
    found = [descriptors for descriptors in described if descriptors is not None]
    image_of = np.repeat(np.arange(len(found)), [len(descriptors) for descriptors in found])
    bits = np.unpackbits(np.vstack(found), axis=1)
    lines: list[str] = []
    pending = [(0, 1, np.arange(len(bits)))]
    while pending:
        parent, level, members = pending.pop()
        signs = bits[members].astype(np.float32) * 2 - 1
        centres = signs[rng.choice(len(signs), min(_BRANCHES, len(signs)), replace=False)]
        for _ in range(5):
            nearest = (signs @ centres.T).argmax(axis=1)
            groups = [nearest == number for number in np.unique(nearest)]
            centres = np.array([np.where(signs[group].sum(0) > 0, 1, -1) for group in groups], np.float32)
        for centre, group in zip(centres, groups, strict=True):
            is_leaf = level == _LEVELS or (level > 2 and group.sum() <= 3)
            weight = np.log(len(found) / len(set(image_of[members[group]]))) if is_leaf else 0
            lines.append(
                f"{parent} {int(is_leaf)} {' '.join(map(str, np.packbits(centre > 0)))} {weight:.5f}"
            )
            if not is_leaf:
                pending.append((len(lines), level + 1, members[group]))
    path.write_text(f"{_BRANCHES} {_LEVELS} 0 0\n" + "\n".join(lines))


def write_settings(path: Path, folder: Path, fps: int) -> None:
    """The settings of ORB-SLAM3's own examples, which take 2,000 features on KITTI and else 1,000."""
    width, height, matrix, distortion = read_intrinsics(folder)
    camera = {"fx": matrix[0, 0], "fy": matrix[1, 1], "cx": matrix[0, 2], "cy": matrix[1, 2]}
    camera |= dict(zip(("k1", "k2", "p1", "p2", "k3"), distortion, strict=True))
    lines = ["%YAML:1.0", 'File.version: "1.0"', 'Camera.type: "PinHole"']
    lines += [f"Camera1.{key}: {value:.8f}" for key, value in camera.items()]
    lines += [f"Camera.width: {width}", f"Camera.height: {height}", f"Camera.fps: {fps}", "Camera.RGB: 1"]
    lines += [f"ORBextractor.nFeatures: {2000 if width > 1000 else 1000}", "ORBextractor.scaleFactor: 1.2"]
    lines += ["ORBextractor.nLevels: 8", "ORBextractor.iniThFAST: 20", "ORBextractor.minThFAST: 7"]
    lines += [f"Viewer.{key}: 1.0" for key in _VIEWER_KEYS]
    path.write_text("\n".join(lines) + "\n")


def main(folder: Path, out: Path) -> None:
    vocabulary = Path(os.environ.get("PYORBSLAM3_VOCAB", Path(sys.prefix) / "vocabulary.txt"))
    if not vocabulary.exists():
        train_vocabulary(folder.resolve().parent, vocabulary)
    frames = read_frames(folder)
    with tempfile.TemporaryDirectory() as work:
        settings = Path(work) / "settings.yaml"
        write_settings(settings, folder, round(len(frames) / (frames[-1][0] - frames[0][0])))
        slam = pyorbslam3.Slam(vocabulary, settings, pyorbslam3.Sensor.MONOCULAR)
    runs: list[list[list[float]]] = [[]]
    track_ms = []
    started_s = time.perf_counter()
    cpu_started_s = time.process_time()
    for stamp, path in frames:
        image = read_image(path)
        time.sleep(max(0, stamp - frames[0][0] - (time.perf_counter() - started_s)))
        before_s = time.perf_counter()
        result = slam.track_monocular(image, stamp)
        track_ms.append(1000 * (time.perf_counter() - before_s))
        if result.ok:
            pose = result.pose_wc
            runs[-1].append([stamp, *pose[:3, 3], *Rotation.from_matrix(pose[:3, :3]).as_quat()])
        elif result.state != pyorbslam3.TrackingState.RECENTLY_LOST and runs[-1]:
            runs.append([])
    cpu_ms = 1000 * (time.process_time() - cpu_started_s) / len(frames)
    slam.shutdown()
    write_poses(out, max(runs, key=len))
    (final := Path(f"{out}.final")).unlink(missing_ok=True)
    if any(runs):
        slam.save_trajectory_euroc(str(final))
        write_poses(final, np.loadtxt(final, ndmin=2) / [1e9, *[1] * 7])  # Its times are nanoseconds.
    median_ms, p99_ms = np.percentile(track_ms, [50, 99]).round(1)
    costs = {"track_ms_median": median_ms, "track_ms_p99": p99_ms, "cpu_ms_per_frame": round(cpu_ms, 1)}
    print(json.dumps(costs), flush=True)
    os._exit(0)  # ORB-SLAM3's threads can crash the interpreter's teardown.


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
