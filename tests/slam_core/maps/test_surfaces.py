import json
import zlib
from dataclasses import replace

import numpy as np
import pytest

from slam_core.errors import InputError, MapError
from slam_core.geometry.transforms import Similarity, rotation_exp
from slam_core.maps.contents.surfaces import Tile, copy_surface, nearest_entries, read_surface, surface_bytes
from slam_core.maps.picking import Pick, pick_on_map
from slam_core.maps.replacing import writing_map
from slam_core.maps.store import MapStore
from slam_core.rendering.surface import Surface
from tests.small_maps import small_map
from tests.support import CAMERA
from tests.surfaces import give_surface, sheet

SLANTED = sheet((-1, -1, 2), (2, 0, 1), (0, 2, 0))
BEHIND = sheet((-9, -9, 6), (9, 0, 0), (0, 18, 0), (1, 2, 3))


@pytest.fixture
def store(tmp_path):
    small_map(tmp_path / "map")
    return give_surface(tmp_path / "map", BEHIND, SLANTED)


def facets(surface):
    """Each triangle's corners and colours, from its least corner on, so that only its winding counts."""
    rows = np.hstack([surface.vertices.round(3), surface.colours])[surface.triangles].tolist()
    return sorted(min(each[turn:] + each[:turn] for turn in range(3)) for each in rows)


def test_a_tile_keeps_every_triangle_and_colour_far_from_the_origin():
    rng = np.random.default_rng(0)
    vertices = rng.integers(10**5, size=(300, 3)) / 1000 + (500_000, 5_200_000, 0)
    triangles = rng.permuted(np.tile(np.arange(300), (500, 1)), axis=1)[:, :3]
    surface = Surface(vertices, rng.integers(256, size=(300, 3), dtype=np.uint8), triangles)
    assert facets(Tile.of(surface, 0.001).decoded()) == facets(surface)


def test_a_tile_that_is_cut_or_of_a_later_version_is_refused():
    tile = Tile.of(SLANTED, 0.001)
    data = zlib.decompress(tile.content)
    for content in (b"", b"junk", zlib.compress(data[:-4]), zlib.compress(b"\2" + data[1:])):
        with pytest.raises(InputError, match="cannot be read"):
            replace(tile, content=content).decoded()


def test_a_surface_is_carried_by_a_similarity(store, tmp_path):
    new_from_old = Similarity(2.5, rotation_exp(np.array([0.1, 0.5, -0.3])), np.array([4.0, 5, 6]))
    with writing_map(tmp_path / "moved") as writer:
        writer.copy(store, "views.json")
        copy_surface(writer, store, new_from_old)
        assert writer.finish(store.manifest).version == 1
    moved = read_surface(MapStore(tmp_path / "moved"))
    assert moved.vertices == pytest.approx(new_from_old.apply(read_surface(store).vertices))


def test_an_index_of_a_later_release_is_refused_and_the_map_still_opens(store):
    with writing_map(store.folder) as writer:
        writer.copy(store, "views.json")
        (writer.folder / "surface").mkdir()
        (writer.folder / "surface/index.json").write_text(
            json.dumps({"format": "anchorslam-surface", "version": 2})
        )
        writer.finish(store.manifest)
    later = MapStore(store.folder)
    with pytest.raises(MapError, match=r"version 2.*upgrade"):
        read_surface(later)


def test_the_nearest_tiles_come_first_and_at_least_one(store):
    for point, distance in (((0, 0, 0), 2), ((-5, 0, 7), 1)):
        (near,), (_,) = nearest_entries(store, np.array(point, float), 1)
        assert near.distance(np.array(point, float)) == pytest.approx(distance)
    assert not nearest_entries(store, np.zeros(3), surface_bytes(store))[1]


def test_a_pixel_picks_the_first_surface_on_its_ray(store):
    point, normal = pick_on_map(store, Pick("a.jpg", (CAMERA.cx, CAMERA.cy)))
    assert point == pytest.approx([0, 0, 2.5])
    assert normal == pytest.approx(np.array([1, 0, -2]) / np.sqrt(5))
    assert pick_on_map(store, Pick("a.jpg", (5, CAMERA.cy)))[0][2] == pytest.approx(6)
    with pytest.raises(InputError, match="hole"):
        pick_on_map(store, Pick("a.jpg", (470, 5)))
