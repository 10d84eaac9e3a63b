import numpy as np
import pytest

from map_builder.placing.georeferencing import Georeferenced
from map_builder.placing.map_alignment import MapAlignment, RebuildSettings, ViewTie
from map_builder.placing.rebuilding import choose_frame
from slam_core.earth.geodesy import Geodetic
from slam_core.features.sift import SIFT
from slam_core.geometry.transforms import Similarity, rotation_exp
from slam_core.maps.annotation_file import enu_from_enu
from slam_core.maps.manifest import FileEntry, Fit, Lineage, Manifest, StoredSimilarity, WorldFrame
from slam_core.maps.reconstruction import Reconstruction

POINTS = np.array([[-1.0, 0, 2], [1, 0, 2], [0, 1, 2]])
HERE, THERE = Geodetic(55, 13, 10), Geodetic(55.0002, 13, 10)
ARBITRARY, METRIC = (WorldFrame(metric=metric, up=(0, 0, 1)) for metric in (False, True))


def on_earth(origin, heights="ellipsoid"):
    return WorldFrame(metric=True, up=(0, 0, 1), origin=origin, heights=heights)


def fit(sigma_m):
    return Fit(source="GPS fixes", used=9, offered=9, median_m=1, max_m=2, sigma_m=sigma_m, sigma_deg=0)


def turned(scale):
    return Similarity(scale, rotation_exp(np.array([0.1, 0.2, 0.3])), np.array([1.0, 2, 3]))


def off_by(metres):
    return Similarity(translation=np.array([metres, 0, 0])) @ enu_from_enu(HERE, THERE)


CASES = {
    "both arbitrary": (ARBITRARY, ARBITRARY, turned(3), {}, True),
    "only the old on the Earth": (on_earth(HERE), ARBITRARY, turned(3), {}, True),
    "only the new in metres": (ARBITRARY, METRIC, turned(1), {}, False),
    "scales agree": (METRIC, METRIC, turned(1.01), {}, True),
    "scales disagree": (METRIC, METRIC, turned(1.1), {}, False),
    "poses given in the old frame": (METRIC, METRIC, Similarity(), {"given": True}, True),
    "poses given in another": (METRIC, METRIC, turned(1), {"given": True}, False),
    "only the new on the Earth": (METRIC, on_earth(THERE), turned(1), {"new_fit": fit(2)}, False),
    "GPS agrees": (on_earth(HERE), on_earth(THERE), off_by(4), {"old_fit": fit(2), "new_fit": fit(2)}, True),
    "GPS disagrees": (
        on_earth(HERE),
        on_earth(THERE),
        off_by(20),
        {"old_fit": fit(2), "new_fit": fit(2)},
        False,
    ),
    "a better fit": (
        on_earth(HERE),
        on_earth(THERE),
        off_by(4),
        {"old_fit": fit(2), "new_fit": fit(0.1)},
        False,
    ),
    "surveyed poses agree": (on_earth(HERE), on_earth(THERE), off_by(0), {}, True),
    "surveyed poses disagree": (on_earth(HERE), on_earth(THERE), off_by(0.5), {}, False),
    "another datum": (on_earth(HERE, "sea level"), on_earth(THERE), off_by(0), {}, False),
}


@pytest.mark.parametrize(
    ("old_frame", "new_frame", "old_from_new", "more", "stays"), CASES.values(), ids=CASES
)
def test_which_frame_a_rebuild_takes(old_frame, new_frame, old_from_new, more, stays):
    old = Manifest(
        frame=old_frame,
        lineage=Lineage(world_from_earlier={"oldest": StoredSimilarity.of(Similarity(2.0))}),
        fit=more.get("old_fit"),
        points=0,
        views=0,
        cell_size=None,
        cells=[],
        files={"views.json": FileEntry(bytes=0, sha256="old")},
    )
    new = Georeferenced(Reconstruction([], POINTS, None, None, SIFT), new_frame, more.get("new_fit"))
    found = MapAlignment(old_from_new, [ViewTie("a", POINTS, 2.0, old_from_new)], [])
    placed, _ = choose_frame(new, old, found, more.get("given", False), RebuildSettings())

    in_old = old_from_new.apply(POINTS)
    assert (placed.frame, placed.lineage.frame_id) == ((old_frame, "old") if stays else (new_frame, None))
    assert np.allclose(placed.reconstruction.points, in_old if stays else POINTS)
    files = {"views.json": FileEntry(bytes=0, sha256="new")}
    world_from = old.model_copy(update={"lineage": placed.lineage, "files": files}).world_from_frames
    assert np.allclose(world_from["old"].apply(in_old), placed.reconstruction.points)
    assert np.allclose(world_from["oldest"].apply(in_old / 2), placed.reconstruction.points)
