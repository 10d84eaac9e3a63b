"""Fusing depth maps into a mesh, tile by tile, so that memory does not grow with the place.

Voxels grow with the distance from the cameras, in levels. A level adds only what the finer ones, and the
surface that the map had before, leave open.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
from scipy.ndimage import maximum_filter
from scipy.spatial import KDTree

from map_builder.surface.depth_map import DepthMap, DepthMaps
from map_builder.surface.meshing.clustering import simplified
from map_builder.surface.meshing.colouring import blend_colours
from map_builder.surface.meshing.nets import OVERLAP, surface_net
from map_builder.surface.meshing.settings import MeshingSettings
from map_builder.surface.meshing.volume import BLOCK, SIDE, Volume
from slam_core.arrays import Floats, Ints, Mask, sum_per_group, unit
from slam_core.geometry.transforms import Similarity
from slam_core.maps.contents.surfaces import Tile
from slam_core.runtime.progress import Progress
from slam_core.runtime.workers import THREADS

_PERIOD = SIDE - OVERLAP  # Voxels from one tile to the next.
_STRIDE = 2  # Every second row and column of a depth map says where the surface is.
_STEPS_PER_VOXEL = 8  # Vertices are stored to this precision.
_COVERED_VOXELS = 2.0  # A vertex this close to an earlier surface repeats it.
_OVERLAP_RINGS = 3  # Of triangles, by which new ones reach over an earlier surface, so that no gap is left.
_SEEN_WITHIN_VOXELS = 5.0  # A view colours a vertex whose depth is this close to its own.
_LEVEL_OVERLAP = 0.85  # A level begins at this share of the depth at which the one before ends.
_ALONG_RAYS = (0.25, 0.5, 0.75)  # The shares of a ray at which the tiles that it passes are looked up.
_TRIANGLE_SAMPLES = np.array([each for each in product(range(4), repeat=3) if sum(each) == 3]) / 3

_Key = tuple[int, ...]


@dataclass(frozen=True)
class _Level:
    voxel: float
    depths: tuple[float, float]
    """It has voxels where a view saw a surface between these depths."""

    def points_of(self, depth_map: DepthMap) -> Floats:
        """Some of the view's points at these depths, in the world, in voxels."""
        in_camera = depth_map.points_in_camera(_STRIDE)
        in_range = (in_camera[:, 2] >= self.depths[0]) & (in_camera[:, 2] < self.depths[1])
        return depth_map.world_from_camera.apply(in_camera[in_range]) / self.voxel


class _EarlierTiles:
    """The tiles that exist already, with their boxes in the world."""

    def __init__(self, tiles: Sequence[Tile]) -> None:
        self._tiles = list(tiles)
        vertices = (tile.decoded().vertices for tile in tiles)
        self._boxes = np.reshape([(each.min(axis=0), each.max(axis=0)) for each in vertices], (-1, 2, 3))

    def cover(self, points: Floats, reach: float) -> Mask:
        """Which points are within `reach` of their triangles."""
        low = points.min(axis=0) - reach
        high = points.max(axis=0) + reach
        covered = np.zeros(len(points), bool)
        for row in np.flatnonzero(((self._boxes[:, 0] < high) & (self._boxes[:, 1] > low)).all(axis=1)):
            surface = self._tiles[row].decoded()
            corners = surface.vertices[surface.triangles]
            is_large = np.ptp(corners, axis=1).max(axis=1) > reach
            samples = np.vstack([surface.vertices, (_TRIANGLE_SAMPLES @ corners[is_large]).reshape(-1, 3)])
            covered |= np.isfinite(KDTree(samples).query(points, distance_upper_bound=reach)[0])
        return covered


def fuse(
    depth_maps: DepthMaps,
    median_depth: float,
    existing: Sequence[Tile],
    settings: MeshingSettings,
    progress: Progress,
) -> list[Tile]:
    """The existing tiles, and new ones for what the depth maps add to them."""
    tiles = list(existing)
    nearest = 0.0
    for number in range(settings.levels):
        farthest = 2**number * settings.finest_reach_of_depth * median_depth
        level = _Level(2**number * settings.voxel_of_depth * median_depth, (nearest, farthest))
        nearest = _LEVEL_OVERLAP * farthest
        if jobs := _views_by_tile(depth_maps, level):
            mesh = partial(_mesh_tile, depth_maps, level, _EarlierTiles(tiles), settings)
            tiles += filter(None, progress.over(THREADS.map(mesh, jobs), "Meshing the surface", len(jobs)))
    return tiles


def _views_by_tile(depth_maps: DepthMaps, level: _Level) -> list[tuple[_Key, list[int]]]:
    """The tiles in which a view saw a surface, each with the views that look into it or through it."""
    occupied = set[_Key]()
    views = defaultdict(list)
    for number in depth_maps:
        depth_map = depth_maps[number]
        with_surface = _tiles_of(level.points_of(depth_map))
        occupied |= with_surface
        in_camera = np.multiply.outer((*_ALONG_RAYS, 1), depth_map.points_in_camera(8 * _STRIDE))
        on_rays = depth_map.world_from_camera.apply(in_camera[in_camera[..., 2] < level.depths[1]])
        for key in with_surface | _tiles_of(on_rays / level.voxel):
            views[key].append(number)
    return [(key, views[key]) for key in sorted(occupied)]


def _tiles_of(points_in_voxels: Floats) -> set[_Key]:
    keys = (points_in_voxels // _PERIOD).astype(int)
    is_new = np.ones(len(keys), bool)
    is_new[1:] = (keys[1:] != keys[:-1]).any(axis=1)
    return set(map(tuple, keys[is_new].tolist()))


def _mesh_tile(
    depth_maps: DepthMaps,
    level: _Level,
    earlier: _EarlierTiles,
    settings: MeshingSettings,
    job: tuple[_Key, list[int]],
) -> Tile | None:
    key, views = job
    corner = _PERIOD * np.array(key)
    world_from_voxels = Similarity(level.voxel, translation=level.voxel * corner)
    blocks = _blocks_near([level.points_of(depth_maps[view]) - corner for view in views])
    volume = Volume(world_from_voxels.translation, level.voxel, blocks, settings)
    for view in views:
        volume.integrate(depth_maps[view], level.depths[1])
    if not (net := surface_net(volume.field(settings.min_weight))):
        return None
    covered = earlier.cover(world_from_voxels.apply(net.vertices), _COVERED_VOXELS * level.voxel)
    net = net.with_triangles(net.near(~covered, _OVERLAP_RINGS)).without_specks(settings.min_patch_triangles)
    if not len(net.triangles):
        return None
    normals = _vertex_normals(net.vertices, net.triangles)
    colours = blend_colours(
        world_from_voxels.apply(net.vertices),
        normals,
        (depth_maps[view] for view in views),
        _SEEN_WITHIN_VOXELS * level.voxel,
    )
    surface = simplified(net, normals, np.nan_to_num(colours, nan=128), settings)
    return Tile.of(surface.moved(world_from_voxels), level.voxel / _STEPS_PER_VOXEL) if surface else None


def _blocks_near(points_in_voxels: Sequence[Floats]) -> Ints:
    """The tile's blocks that are within about half a block of any of the points."""
    count = SIDE // BLOCK
    halves = np.zeros((2 * count,) * 3, bool)
    for points in points_in_voxels:
        inside = ((points > -BLOCK / 2) & (points < SIDE + BLOCK / 2)).all(axis=1)
        halves[tuple(np.clip(2 * points[inside] // BLOCK, 0, 2 * count - 1).astype(int).T)] = True
    return np.argwhere(maximum_filter(halves, 3).reshape((count, 2) * 3).any(axis=(1, 3, 5)))


def _vertex_normals(vertices: Floats, triangles: Ints) -> Floats:
    a, b, c = vertices[triangles].transpose(1, 0, 2)
    return unit(sum_per_group(triangles.ravel(), np.cross(b - a, c - a).repeat(3, axis=0), len(vertices)))
