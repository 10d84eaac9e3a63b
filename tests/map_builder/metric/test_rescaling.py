import numpy as np
import pytest

from map_builder.metric import rescaling
from slam_core.maps.annotation_file import AnnotationFile
from slam_core.maps.contents.cells import sample_points
from slam_core.maps.contents.patches import MapPatches
from slam_core.maps.contents.places import RetrievalIndex
from slam_core.maps.contents.surfaces import Tile, read_surface, write_surface
from slam_core.maps.contents.uncertainty import PointUncertainty
from slam_core.maps.picking import Pick, surface_at
from slam_core.maps.replacing import writing_map
from slam_core.maps.store import MapStore
from slam_core.rendering.surface import Surface
from tests.small_maps import label, small_map
from tests.support import cli, refusal

TWICE = ("--points", "-1,0,1", "1,0,1", 4)


@pytest.fixture
def folder(room_map, tmp_path):
    """The room with no scale, a triangle for its surface, and a label."""
    store = MapStore(room_map)
    with writing_map(folder := tmp_path / "map") as writer:
        for name in store.manifest.files:
            if not name.startswith("surface/"):
                writer.copy(store, name)
        write_surface(writer, [Tile.of(Surface(np.eye(3), np.zeros((3, 3)), np.array([[0, 1, 2]])), 0.01)])
        frame = store.manifest.frame.model_copy(update={"metric": False})
        writer.finish(store.manifest.model_copy(update={"frame": frame, "cell_size": None}))
    AnnotationFile(folder).add([label("door")])
    return folder


def lengths(store):
    """All that a map holds in its own unit."""
    patches = MapPatches.read(store)
    return [
        store.reconstruction().points,
        store.reconstruction().poses[1],
        sample_points(store, 100),
        RetrievalIndex(store).positions,
        patches.views.centres,
        patches.views.depths,
        patches.patches.arms,
        patches.patches.axes,
        PointUncertainty.unpacked(patches.patches.packed_uncertainty).distances,
        read_surface(store).vertices,
        AnnotationFile(store.folder, manifest=store.manifest).read()[0].vertices,
    ]


def test_everything_follows_and_a_retry_in_the_old_frame_changes_nothing(folder):
    old = MapStore(folder)
    before = lengths(old)
    for _ in range(2):
        assert "metres to 0." in cli("map", "scale", folder, *TWICE, "--frame-id", old.manifest.frame_id)
        for was, now in zip(before, lengths(MapStore(folder)), strict=True):
            assert np.allclose(now, 2 * was, rtol=3e-3, atol=1e-6)
    assert MapStore(folder).manifest.world_from_frames[old.manifest.frame_id].scale == pytest.approx(2)


def test_two_pixels_scale_a_copy_which_is_cut_into_cells(folder):
    old = MapStore(folder)
    picks = [f"{old.views()[0].name}:{x},180" for x in (150, 330)]
    cli("map", "scale", folder, "--distance", *picks, 300, "--out", out := folder.with_name("large"))
    new = MapStore(out)
    first, second = (surface_at(new.reconstruction(), Pick.parse(pick))[0] for pick in picks)
    assert np.linalg.norm(first - second) == pytest.approx(300, rel=1e-3) and len(new.manifest.cells) > 1
    scale = new.manifest.world_from_frames[old.manifest.frame_id].scale
    assert np.allclose(AnnotationFile(out).read()[0].vertices, scale * label("door").vertices)
    assert MapStore(folder).manifest == old.manifest


@pytest.mark.parametrize(
    ("owner", "step", "scale"), [(rescaling, "write_cells", 1), (AnnotationFile, "convert", 2)]
)
def test_an_interruption_leaves_one_whole_map_with_its_content(folder, monkeypatch, owner, step, scale):
    def interrupt(*_):
        raise KeyboardInterrupt

    before = lengths(MapStore(folder))
    monkeypatch.setattr(owner, step, interrupt)
    with pytest.raises(KeyboardInterrupt):
        rescaling.scale_map(folder, np.array([[-1, 0, 1], [1, 0, 1]]), 4)
    for was, now in zip(before, lengths(MapStore(folder)), strict=True):
        assert np.allclose(now, scale * was, rtol=3e-3, atol=1e-6)


def test_a_map_that_is_replaced_meanwhile_is_not_overwritten(folder, monkeypatch):
    monkeypatch.setattr(rescaling, "write_cells", lambda *_: small_map(folder).cells)
    assert "replaced while" in refusal("map", "scale", folder, *TWICE)
    assert MapStore(folder).manifest.views == 1


def test_what_cannot_be_meant_is_refused(folder, utm_map):
    before = MapStore(folder).manifest
    for words, flags in {
        "either": (),
        "two different places": ("--points", "0,0,1", "0,0,1", 1),
        "positive length": ("--points", "0,0,1", "1,0,1", "nan"),
        "3 numbers": ("--points", "0,0", "1,0,1", 1),
        "far outside": ("--points", "0,0,1", "500,0,1", 1),
        "m across": ("--points", "0,0,1", "1,0,1", 1e9),
        "does not know the frame": (*TWICE, "--frame-id", "other"),
        "no view": ("--distance", "x:1,1", "x:2,2", 1),
    }.items():
        assert words in refusal("map", "scale", folder, *flags)
    assert MapStore(folder).manifest == before
    assert "on the Earth" in refusal("map", "scale", utm_map, *TWICE)
