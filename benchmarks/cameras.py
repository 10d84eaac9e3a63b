"""Localizing with a camera that is unknown, wrongly calibrated, zoomed in mid-session, or very distorted."""

from pathlib import Path

import numpy as np

from benchmarks.harness import Column, Figures, anchorslam, map_of, run_parts, table
from benchmarks.visits import by_every_system, by_reference, localized, poses_in
from slam_core.arrays import Floats, Image
from slam_io.logs.poses import read_trajectory
from slam_io.recordings.sources import open_recording
from slam_lab.scenes.altering import altered, zoomed
from slam_lab.servers import serving
from slam_lab.web.replay import Picture, errors, replay

ZOOM_FRAME = 150
SETTLED_FRAME = ZOOM_FRAME + 90
"""`kitchen-b` is zoomed from the first of these frames on, and judged from three seconds later."""
_ZOOMED_FRAMES = 360
_SINGLE: dict[str, Column] = {
    "images": ("images", 1, 0),
    "fixes": ("fixes", 1, 0),
    "within 25 cm": ("within_25cm", 1, 0),
    "within three sigmas": ("within_3_sigmas", 1, 0),
    "over 1 m and three sigmas off": ("gross", 1, 0),
    "median error (cm)": ("median_m", 100, 1),
    "median sigma (cm)": ("median_sigma", 100, 1),
}


def cropped(sequence: Path, factor: float, folder: Path, rows: range | None = None) -> Path:
    """The middle of each picture, with no calibration."""

    def crop(row: int, image: Image) -> Image:
        height, width = (round(side * (1 - 1 / factor) / 2) for side in image.shape[:2])
        return image[height : image.shape[0] - height, width : image.shape[1] - width]

    (altered(sequence, folder, crop, rows) / "camera.yaml").unlink()
    return folder


def with_sigmas(poses: Path, query: Path) -> Figures:
    """The errors of what `localize` wrote, against its sigmas."""
    truth = read_trajectory(query / "groundtruth.txt")
    found = poses_in(poses)
    misses = np.linalg.norm(found.positions - truth.positions[truth.nearest(found.times_s)[0]], axis=1)
    sigmas = np.loadtxt(poses.with_suffix(".uncertainty.csv"), delimiter=",", skiprows=1, ndmin=2)[:, 1]
    return {
        "images": len(truth),
        "fixes": len(found),
        "within_25cm": np.sum(misses < 0.25),
        "within_3_sigmas": np.sum(misses < 3 * sigmas),
        "gross": np.sum(misses > np.maximum(3 * sigmas, 1)),
        "median_m": np.median(misses),
        "median_sigma": np.median(sigmas),
    }


def castle(data: Path, work: Path) -> None:
    queries = {"castle-b, calibrated": (data / "castle-b", "castle-a")}
    for factor in (1, 2, 3):
        query = cropped(data / "castle-b", factor, work / f"castle-{factor}")
        queries[f"no calibration, {factor}x"] = query, "castle-a"
    stabilized = altered(
        data / "kitchen-b", work / "stabilized", lambda _, image: zoomed(image, 1.15), range(0, 500, 20)
    )
    queries["kitchen-b, calibration 15% off"] = stabilized, "kitchen-a"
    rows = {}
    for name, (query, mapped) in queries.items():
        localized(query, map_of(data / mapped, work), work)
        rows[name] = with_sigmas(work / "poses.txt", query)
    table("Single images whose camera is not known", rows, _SINGLE)


def zooming(data: Path, factor: float, folder: Path) -> Path:
    def alter(row: int, image: Image) -> Image:
        return zoomed(image, factor) if row >= ZOOM_FRAME else image

    return altered(data / "kitchen-b", folder, alter, range(_ZOOMED_FRAMES))


def live_errors(live: Path, query: Path) -> Floats:
    """Each frame's error in position. It is infinite for a frame with no global pose."""
    truth = read_trajectory(query / "groundtruth.txt")
    found = poses_in(live)
    rows = truth.nearest(found.times_s)[0]
    misses = np.full(len(truth), np.inf)
    misses[rows] = np.linalg.norm(found.positions - truth.positions[rows], axis=1)
    return misses


def page_errors(query: Path, address: str) -> Floats:
    """The same for the page's tracker, under Node."""
    truth = read_trajectory(query / "groundtruth.txt")
    pictures = (Picture(frame.grey(), frame.time_s) for frame in open_recording(query))
    return errors(replay(pictures, address), map(truth.pose, range(len(truth))))[:, 0]


def zoom(data: Path, work: Path) -> None:
    rows = {}
    with serving(map_of(data / "kitchen-a", work), "--web", "127.0.0.1:0") as server:
        for factor in (1.15, 2.0):
            query = zooming(data, factor, work / f"zoom-{factor}")
            anchorslam("track", query, "--server", server.address, "--out", work / "run")
            found = {
                "Python": live_errors(work / "run/live.txt", query),
                "page": page_errors(query, server.port("web")),
            }
            for name, misses in found.items():
                is_back = np.convolve(misses[ZOOM_FRAME:] < 0.05, np.ones(15), "valid") == 15
                rows[f"{factor:g}x, {name}"] = {
                    "back_s": is_back.argmax() / 30 if is_back.any() else None,
                    "near": np.mean(misses[SETTLED_FRAME:] < 0.05),
                    "median_m": np.median(misses[SETTLED_FRAME:]),
                }
    columns: dict[str, Column] = {
        "within 5 cm again after (s)": ("back_s", 1, 1),
        "within 5 cm from 3 s on (%)": ("near", 100, 0),
        "median then (cm)": ("median_m", 100, 1),
    }
    table("kitchen-b in kitchen-a, zoomed in mid-session", rows, columns)


def sparse(data: Path, work: Path) -> None:
    """A wide lens, and map views a second apart."""
    survey = altered(data / "euroc-mh05", work / "sparse", order=range(200, 585, 20))
    query = altered(
        data / "euroc-mh05", work / "between", order=[row for row in range(205, 580, 5) if row % 20]
    )
    rows = {label: by_reference(poses, query) for label, poses, _ in by_every_system(query, survey, work)}
    columns: dict[str, Column] = {
        "within 5 cm, 5° (%)": ("near", 100, 0),
        "median (cm)": ("median_m", 100, 2),
    }
    table("euroc-mh05 between every twentieth frame", rows, columns)


if __name__ == "__main__":
    run_parts(__doc__, {"castle": castle, "zoom": zoom, "sparse": sparse})
