"""The coloured surface that a map may carry: compressed tiles, which are sent to clients as they are stored.

docs/surface.md describes the bytes, and web_client/surface/tile.js reads them too.
"""

from __future__ import annotations

import hashlib
import json
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pydantic import ValidationError

from slam_core.arrays import Floats, Ints, unit
from slam_core.errors import InputError, MapError
from slam_core.geometry.transforms import Similarity
from slam_core.maps.manifest import StoredSimilarity, Vector, damaged
from slam_core.maps.quality import Record
from slam_core.maps.store import MapStore, MapWriter
from slam_core.rendering.surface import Surface
from slam_core.storage.files import make_folder, write_json
from slam_core.storage.formats import StoredFormat

FORMAT = StoredFormat("anchorslam-surface", 1, MapError)
FOLDER = "surface"
_INDEX = f"{FOLDER}/index.json"
_HEADER_BYTES = 12
_MAX_TILE_BYTES = 2**28  # Once inflated. The builder's tiles have a few megabytes.


@dataclass(frozen=True, eq=False)
class Tile:
    """A part of a surface, compressed. Its vertices lie on the integer lattice of a frame of its own."""

    content: bytes
    world_from_tile: Similarity

    @staticmethod
    def of(surface: Surface, step: float) -> Tile:
        """Compress a surface, with its vertices rounded to multiples of `step`."""
        lattice = np.rint(surface.vertices / step).astype(np.int64)
        low = lattice.min(axis=0)
        lattice -= low
        order = np.argsort(_morton_codes(lattice), kind="stable")
        triangles = np.argsort(order)[surface.triangles]
        lowest_first = (triangles.argmin(axis=1)[:, None] + np.arange(3)) % 3
        triangles = np.take_along_axis(triangles, lowest_first, axis=1)
        first, second, third = triangles[np.lexsort(triangles.T[::-1])].T
        red, green, blue = surface.colours[order].astype(np.int64).T
        columns = [np.diff(each, prepend=0) for each in (*lattice[order].T, green, red - green, blue - green)]
        columns += [np.diff(first, prepend=0), second - first, third - second]
        header = np.array([FORMAT.version, len(order), len(triangles)], "<u4").tobytes()
        content = zlib.compress(header + b"".join(map(_byte_planes, columns)))
        return Tile(content, Similarity(step, translation=low * step))

    @cached_property
    def id(self) -> str:
        return hashlib.sha256(self.content).hexdigest()[:16]

    def decoded(self) -> Surface:
        """The tile's triangles, in the world."""
        try:
            return _decoded(self.content).moved(self.world_from_tile)
        except (zlib.error, ValueError) as error:
            raise InputError(f"a tile of the surface cannot be read ({error}): upgrade anchorslam") from None


class TileEntry(Record):
    """What the index says of a tile, so that those near a place are found without reading any."""

    id: str
    world_from_tile: StoredSimilarity
    extent: Vector
    """The far corner of its box, in its own frame."""
    triangles: int

    @property
    def file(self) -> str:
        return f"{FOLDER}/{self.id}.bin"

    def distance(self, point: Floats) -> float:
        """From a point in the world to the tile's box."""
        world_from_tile = self.world_from_tile.similarity()
        in_tile = world_from_tile.inverse().apply(point)
        return world_from_tile.scale * float(np.linalg.norm(in_tile - np.clip(in_tile, 0, self.extent)))

    def may_meet(self, origin: Floats, directions: Floats) -> bool:
        """Whether any of the rays from a point in the world passes through the sphere round the box."""
        world_from_tile = self.world_from_tile.similarity()
        offset = world_from_tile.apply(np.array(self.extent) / 2) - origin
        nearest = unit(directions) * np.maximum(unit(directions) @ offset, 0)[:, None]
        radius = world_from_tile.scale * np.linalg.norm(self.extent) / 2
        return bool((np.linalg.norm(nearest - offset, axis=1) <= radius).any())

    def read(self, store: MapStore) -> Tile:
        return Tile(store.read(self.file), self.world_from_tile.similarity())


def has_surface(store: MapStore) -> bool:
    return _INDEX in store.manifest.files


def surface_bytes(store: MapStore) -> int:
    return sum(entry.bytes for name, entry in store.manifest.files.items() if name.startswith(f"{FOLDER}/"))


def tile_entries(store: MapStore) -> list[TileEntry]:
    """The index of the map's surface, which is empty if it has none."""
    if not has_surface(store):
        return []
    try:
        index = json.loads(store.read(_INDEX))
        if FORMAT.describes(index, store.folder / _INDEX):
            return [TileEntry.model_validate(entry) for entry in index["tiles"]]
    except (ValueError, KeyError, TypeError, ValidationError):
        pass
    raise damaged(store.folder, f"{_INDEX} is not the index of a surface")


def nearest_entries(
    store: MapStore, point: Floats, max_bytes: int
) -> tuple[list[TileEntry], list[TileEntry]]:
    """The index by distance from a point, in two parts: the tiles that fit in `max_bytes`, and the rest.

    The nearest always counts as fitting.
    """
    entries = sorted(tile_entries(store), key=lambda entry: entry.distance(point))
    totals = np.cumsum([store.manifest.files[entry.file].bytes for entry in entries])
    count = max(1, int(np.searchsorted(totals, max_bytes, side="right")))
    return entries[:count], entries[count:]


def read_tiles(store: MapStore) -> Iterator[Tile]:
    return (entry.read(store) for entry in tile_entries(store))


def read_surface(store: MapStore) -> Surface:
    """The map's whole surface, which is empty if it has none."""
    return Surface.join([tile.decoded() for tile in read_tiles(store)])


def first_hits(store: MapStore, origin: Floats, directions: Floats) -> list[tuple[Floats, Floats] | None]:
    """`Surface.hit` for each of some rays. Only the tiles whose bounding spheres they meet are read."""
    met = [entry for entry in tile_entries(store) if entry.may_meet(origin, directions)]
    surface = Surface.join([entry.read(store).decoded() for entry in met])
    return [surface.hit(origin, direction) for direction in directions]


def write_surface(writer: MapWriter, tiles: Iterable[Tile]) -> None:
    """Write the tiles, one at a time, and their index. With no tiles, nothing is written."""
    entries = []
    for tile in tiles:
        in_tile = _decoded(tile.content)
        entry = TileEntry(
            id=tile.id,
            world_from_tile=StoredSimilarity.of(tile.world_from_tile),
            extent=in_tile.vertices.max(axis=0).tolist(),
            triangles=len(in_tile),
        )
        make_folder(writer.folder / FOLDER)
        (writer.folder / entry.file).write_bytes(tile.content)
        entries.append(entry.model_dump())
    if entries:
        write_json(writer.folder / _INDEX, FORMAT.header | {"tiles": entries})


def copy_surface(writer: MapWriter, store: MapStore, new_from_old: Similarity = Similarity()) -> None:
    """Carry a map's surface, if it has one, into the map that is being written. Nothing is rounded again."""
    moved = (Tile(tile.content, new_from_old @ tile.world_from_tile) for tile in read_tiles(store))
    write_surface(writer, moved)


def _morton_codes(lattice: Ints) -> Ints:
    """The coordinates' bits, interleaved. In this order, successive vertices are close and differ little."""
    bits = range(min(int(lattice.max()).bit_length(), 21))
    return sum((((lattice >> bit) & 1) @ (1, 2, 4) << 3 * bit for bit in bits), np.zeros(len(lattice), int))


def _byte_planes(values: Ints) -> bytes:
    """Signed integers in 32-bit zigzag code: all their lowest bytes, then all their second bytes, and on."""
    zigzag = (values << 1) ^ (values >> 63)
    return bytes(zigzag.astype("<u4").view(np.uint8).reshape(-1, 4).T.tobytes())


def _columns(planes: bytes, columns: int, rows: int) -> Ints:
    """The inverse of `_byte_planes`, for several columns of one length."""
    in_rows = np.frombuffer(planes, np.uint8).reshape(columns, 4, rows).transpose(0, 2, 1)
    zigzag = np.ascontiguousarray(in_rows).view("<u4")[..., 0].astype(np.int64)
    return np.asarray((zigzag >> 1) ^ -(zigzag & 1))


def _decoded(content: bytes) -> Surface:
    """A tile's triangles, in its own frame."""
    data = zlib.decompressobj().decompress(content, _MAX_TILE_BYTES)
    version, vertex_count, triangle_count = np.frombuffer(data, "<u4", 3).tolist()
    if version != FORMAT.version:
        raise ValueError(f"it has format version {version}")
    end = _HEADER_BYTES + 6 * 4 * vertex_count
    x, y, z, green, red, blue = _columns(data[_HEADER_BYTES:end], 6, vertex_count).cumsum(axis=1)
    steps = _columns(data[end:], 3, triangle_count)
    steps[0] = steps[0].cumsum()
    triangles = steps.cumsum(axis=0).T
    if ((triangles < 0) | (triangles >= vertex_count)).any():
        raise ValueError("a triangle names a vertex that it lacks")
    colours = np.column_stack([red + green, green, blue + green]).astype(np.uint8)
    return Surface(np.column_stack([x, y, z]).astype(float), colours, triangles.astype(np.int32))
