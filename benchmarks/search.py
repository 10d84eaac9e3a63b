"""What the search costs beside the released commit, and its recall in a hall that spans two cells.

Once the maps are built, `images`, `session`, `load` and `first` take under a minute each.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import server
from benchmarks.harness import (
    Column,
    Figures,
    anchorslam,
    excerpt,
    map_of,
    ratios,
    released,
    released_map,
    released_tree,
    run,
    run_parts,
    table,
)
from benchmarks.visits import by_reference, localized
from slam_core.maps.store import MapStore
from slam_lab.servers import serving

_IMAGES = {
    "kitchen-b": 16,
    "tum-xyz": 100,
    "euroc-mh01": 70,
    "gardens-day-left": 25,
    "office-loop": 50,
}
"""Sequences to localize in the kitchen, and the stride through each. Only the first is in the map."""
_FIRST = {
    "kitchen-b": "kitchen-a",
    "tum-rpy": "tum-xyz",
    "euroc-mh05": "euroc-mh05",
    "kitti-00": "kitti-00",
    "office-loop": "office-loop",
    "phone-desk-b": "phone-desk-a",
}
_TIMING = """
import sys, anchorslam
from loc_server.search.locator import Locator
from slam_core.runtime.threads import single_threaded_libraries
single_threaded_libraries()
locator = Locator(sys.argv[1])
for folder in sys.argv[2:]:
    recording = anchorslam.open_recording(folder)
    frames = [(frame.grey(), frame.camera) for frame in recording]
    found = [locator.localize(*frame, calibrated=recording.calibrated) for frame in frames[:1] + frames][1:]
    print(sum(each.timings.cpu_ms for each in found) / len(found), sum(bool(each.fix) for each in found))
"""
"""A program that both commits can run. Each image is searched alone, after one that warms up."""


def images(data: Path, work: Path) -> None:
    queries = [
        excerpt(data / name, slice(3, None, step), work / f"{name}-{step}") for name, step in _IMAGES.items()
    ]
    programs = (
        (Path(__file__).parents[1], map_of(data / "kitchen-a", work)),
        (released_tree(work), released_map(data / "kitchen-a", work)),
    )
    new, old = (
        np.loadtxt(
            run("env", f"PYTHONPATH={tree}", sys.executable, "-P", "-c", _TIMING, folder, *queries)[
                0
            ].splitlines()
        )
        for tree, folder in programs
    )
    rows = {
        label: {
            "ms": new[own, 0].mean(),
            "release_ms": old[own, 0].mean(),
            "ratio": new[own, 0].mean() / old[own, 0].mean(),
            "fixes": new[own, 1].sum(),
        }
        for label, own in (("kitchen-b", slice(1)), ("other places", slice(1, None)))
    }
    columns: dict[str, Column] = {
        "CPU (ms)": ("ms", 1, 0),
        "the release's (ms)": ("release_ms", 1, 0),
        "ratio": ("ratio", 1, 2),
        "fixes": ("fixes", 1, 0),
    }
    table("Single images in the map of kitchen-a", rows, columns)


def session(data: Path, work: Path) -> None:
    with serving(map_of(data / "kitchen-a", work)) as today:
        new = server.session(today, data / "kitchen-b", work, anchorslam)
    with serving(released_map(data / "kitchen-a", work), tree=released_tree(work)) as release:
        old = server.session(release, data / "kitchen-b", work, partial(released, work))
    _compare("One session of kitchen-b", new, old, server.KEYFRAME)


def load(data: Path, work: Path) -> None:
    with serving(map_of(data / "kitchen-a", work)) as today:
        new = server.loaded(today, data, work, 128, 15)
    with serving(released_map(data / "kitchen-a", work), tree=released_tree(work)) as release:
        old = server.loaded(release, data, work, 128, 15)
    _compare("128 sessions of kitchen-b", new, old, server.LOAD)


def _compare(title: str, new: Figures, old: Figures, columns: dict[str, Column]) -> None:
    names = [name for name, _, _ in columns.values()]
    table(title, {"anchorslam": new, "release": old, "ratio": ratios(new, old, names)}, columns)


def first(data: Path, work: Path) -> None:
    rows = {
        query: server.first_pose_s(data / query, map_of(data / mapped, work), work)
        for query, mapped in _FIRST.items()
    }
    table("The first session on a fresh server", rows, {"first global pose (s)": ("first_s", 1, 2)})


def hall(data: Path, work: Path) -> None:
    """euroc-mh01 in the map of euroc-mh05, whole and cut in two."""
    whole = MapStore(map_of(data / "euroc-mh05", work))
    if not (halves := work / "hall-halves").exists():
        poses = ("--poses", data / "euroc-mh05/groundtruth.txt")
        anchorslam("map", "build", data / "euroc-mh05", *poses, "--cell-size", 11, "--out", halves)
    query = excerpt(data / "euroc-mh01", slice(None, None, 5), work / "euroc-mh01-some")
    rows = {
        f"{len(store.manifest.cells)}": by_reference(localized(query, store.folder, work)[0], query)
        for store in (whole, MapStore(halves))
    }
    columns: dict[str, Column] = {"within 20 cm (%)": ("within_20cm", 100, 0), "beyond 50 cm": ("far", 1, 0)}
    table("Every fifth frame of euroc-mh01, by the number of cells", rows, columns)


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (images, session, load, first, hall)})
