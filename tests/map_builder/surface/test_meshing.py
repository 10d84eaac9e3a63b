from dataclasses import replace

import numpy as np
import pytest

from map_builder.surface.depth_map import DepthMaps
from map_builder.surface.meshing.nets import surface_net
from map_builder.surface.meshing.settings import MeshingSettings
from map_builder.surface.meshing.tiles import fuse
from map_builder.surface.meshing.volume import Field
from slam_core.rendering.mesh import Mesh
from slam_core.rendering.renderer import Renderer
from slam_core.rendering.surface import Surface
from slam_core.runtime.progress import SILENT
from tests.surfaces import POSES, SMALL, true_depth_maps, wall

RED, BLUE = (200, 40, 40), (40, 40, 200)
TWO_TONE = np.uint8([[RED[::-1]] * 64 + [BLUE[::-1]] * 64] * 128)


def fused(depth_maps, tmp_path, existing=(), median_depth=3.0):
    settings = MeshingSettings(voxel_of_depth=0.012)
    return fuse(DepthMaps(tmp_path, enumerate(depth_maps)), median_depth, existing, settings, SILENT)


def joined(tiles):
    return Surface.join([tile.decoded() for tile in tiles])


def area(surface):
    return np.linalg.norm(surface.mesh.normals, axis=1).sum() / 2


def test_the_net_of_a_sphere_is_closed_and_faces_outwards():
    voxels = np.indices((30, 30, 30)).reshape(3, -1).T
    net = surface_net(Field(voxels, np.linalg.norm(voxels - 14.3, axis=1) - 10))
    assert np.linalg.norm(net.vertices - 14.3, axis=1) == pytest.approx(10, abs=0.05)
    volume = np.linalg.det(net.vertices[net.triangles]).sum() / 6
    assert volume == pytest.approx(4 / 3 * np.pi * 1000, rel=0.02)


def test_a_wall_across_tiles_has_no_crack_keeps_its_colours_and_takes_few_triangles(tmp_path):
    tiles = fused(true_depth_maps(wall(TWO_TONE)), tmp_path)
    surface = joined(tiles)
    assert len(tiles) == 4
    assert surface.vertices[:, 2] == pytest.approx(3, abs=0.005)
    assert (surface.mesh.normals[:, 2] < 0).mean() > 0.99
    assert (Renderer(surface.mesh).render(SMALL.resized(640, 480), POSES[:1])[1][0, 8:-8] > 0).all()
    x = surface.vertices[:, 0]
    assert np.abs(surface.colours[x < -0.15] - np.array(RED)).max() < 8
    assert np.abs(surface.colours[x > 0.15] - np.array(BLUE)).max() < 8
    assert len(surface) < 0.25 * 2 * area(surface) / 0.036**2


def test_one_views_wrong_patch_is_outvoted(tmp_path):
    first, *others = true_depth_maps(wall(TWO_TONE))
    wrong = first.inverse_depths.copy()
    wrong[30:90, 40:120] = 1 / 2.4
    surface = joined(fused([replace(first, inverse_depths=wrong), *others], tmp_path))
    assert surface.vertices[:, 2].min() > 2.9


def test_a_floor_that_runs_into_the_distance_has_no_gap_between_its_levels(tmp_path):
    depth_maps = true_depth_maps(Mesh.quad((-9, 1, 7), (18, 0, 0), (0, 0, -7), TWO_TONE))
    tiles = fused(depth_maps, tmp_path, median_depth=2.0)
    assert len({tile.world_from_tile.scale for tile in tiles}) == 2
    drawn = Renderer(joined(tiles).mesh).render(SMALL, POSES[:1])[1][0]
    assert drawn[85:-2] == pytest.approx(depth_maps[0].inverse_depths[85:-2], rel=0.05)


def test_new_views_add_only_what_the_surface_lacks(tmp_path):
    depth_maps = true_depth_maps(wall(TWO_TONE))
    is_left = np.arange(SMALL.width) < 70
    old = fused(
        [replace(each, inverse_depths=each.inverse_depths * is_left) for each in depth_maps], tmp_path
    )
    grown = fused(depth_maps, tmp_path, old)
    assert grown[: len(old)] == old
    assert 1 <= area(joined(grown)) / area(joined(fused(depth_maps, tmp_path))) < 1.06
