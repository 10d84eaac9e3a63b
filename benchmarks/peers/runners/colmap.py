"""Localize each image alone with COLMAP.

    colmap.py MAP_SEQUENCE QUERY_SEQUENCE OUT.txt

The map is all frames of MAP_SEQUENCE, matched in sequence and triangulated at the poses of its
groundtruth.txt. A query is COLMAP's SIFT, exact nearest neighbours among the points' mean descriptors with a
ratio test, and COLMAP's LO-RANSAC with refinement.
"""

import json
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pycolmap

from benchmarks.peers.runners.sequence import Array, read_frames, read_image, read_intrinsics, write_poses

_RATIO = 0.8
_MIN_INLIERS = 20


def colmap_camera(folder: Path) -> Any:
    width, height, matrix, distortion = read_intrinsics(folder)
    params = [matrix[0, 0], matrix[1, 1], matrix[0, 2] + 0.5, matrix[1, 2] + 0.5, *distortion[:4]]
    return pycolmap.Camera(camera_id=1, model="OPENCV", width=width, height=height, params=params)


def colmap_poses(folder: Path) -> list[Any]:
    """Each frame's camera-from-world pose."""
    rows = np.loadtxt(folder / "groundtruth.txt")
    return [pycolmap.Rigid3d(pycolmap.Rotation3d(row[4:]), row[1:4]).inverse() for row in rows]


def unit_rows(rows: Any) -> Array:
    rows = np.asarray(rows, np.float32)
    return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True))


def solve_pose(pixels: Array, points: Any, camera: Any, min_inliers: int) -> Any:
    """The world-from-camera pose of 2D-3D matches, or None."""
    found = len(pixels) >= min_inliers and pycolmap.estimate_and_refine_absolute_pose(pixels, points, camera)
    return found["cam_from_world"].inverse() if found and found["num_inliers"] >= min_inliers else None


def localize_all(folder: Path, localize: Callable[[Path, Any], Any], out: Path) -> None:
    """Write the pose that `localize` gives for each image and its camera, and print the mean CPU time."""
    camera = colmap_camera(folder)
    frames = read_frames(folder)
    started_s = time.process_time()
    poses = [(stamp, localize(path, camera)) for stamp, path in frames]
    cpu_ms = 1000 * (time.process_time() - started_s) / len(frames)
    write_poses(out, [[stamp, *pose.translation, *pose.rotation.quat] for stamp, pose in poses if pose])
    print(json.dumps({"cpu_ms_per_query": round(cpu_ms, 1)}))


def build_map(folder: Path, work: Path) -> tuple[Array, Array]:
    """The points, and their mean descriptors."""
    (images := work / "images").mkdir()
    database = work / "database.db"
    camera = colmap_camera(folder)
    poses = {}
    for (_, path), pose in zip(read_frames(folder), colmap_poses(folder), strict=True):
        shutil.copy(path, images)
        poses[path.name] = pose
    reader = pycolmap.ImageReaderOptions(camera_model="OPENCV", camera_params=camera.params_to_string())
    pycolmap.extract_features(database, images, camera_mode=pycolmap.CameraMode.SINGLE, reader_options=reader)
    pycolmap.match_sequential(database)
    model = pycolmap.Reconstruction()
    model.add_camera_with_trivial_rig(camera)
    descriptors = {}
    with pycolmap.Database.open(database) as stored:
        for image in stored.read_all_images():
            posed = pycolmap.Image(name=image.name, camera_id=1, image_id=image.image_id)
            model.add_image_with_trivial_frame(posed, poses[image.name])
            descriptors[image.image_id] = np.array(stored.read_descriptors(image.image_id).data)
    points = list(pycolmap.triangulate_points(model, database, images, work / "model").points3D.values())
    means = [np.mean([descriptors[e.image_id][e.point2D_idx] for e in p.track.elements], 0) for p in points]
    return np.array([point.xyz for point in points]), unit_rows(means)


def main(map_folder: Path, query_folder: Path, out: Path) -> None:
    pycolmap.logging.minloglevel = 2
    with tempfile.TemporaryDirectory() as work:
        points, means = build_map(map_folder, Path(work))
    extractor = pycolmap.FeatureExtractor.create()

    def localize(path: Path, camera: Any) -> Any:
        keypoints, descriptors = extractor.extract_from_uint8_array(read_image(path))
        similarity = unit_rows(descriptors.data) @ means.T
        rows = np.arange(len(similarity))
        nearest = similarity.argmax(axis=1)
        best = similarity[rows, nearest]
        similarity[rows, nearest] = -1
        kept = 1 - best < _RATIO**2 * (1 - similarity.max(axis=1))  # 1 - cosine is half the squared distance.
        pixels = np.array([[keypoint.x, keypoint.y] for keypoint in keypoints])
        return solve_pose(pixels[kept], points[nearest[kept]], camera, _MIN_INLIERS)

    localize_all(query_folder, localize, out)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
