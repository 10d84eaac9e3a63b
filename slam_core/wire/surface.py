"""The tiles of a map's surface, to and from their protobuf messages."""

from collections.abc import Mapping, Sequence

from slam_core.arrays import Floats
from slam_core.geometry.transforms import Similarity
from slam_core.maps.contents.surfaces import Tile
from slam_core.wire import decode, encode
from slam_core.wire.generated import localization_pb2 as pb

MAX_SURFACE_BYTES = 8 * 2**20
"""Of the tiles in one answer. That is about two million triangles, which a phone can still hold and draw."""


def encode_request(map_name: str, near: Floats, known: Sequence[str]) -> pb.SurfaceRequest:
    return pb.SurfaceRequest(map=map_name, near=encode._vector(near), known_tiles=known)


def decode_near(request: pb.SurfaceRequest) -> Floats | None:
    return decode._vector(request.near) if request.HasField("near") else None


def encode_tile(tile_id: str, world_from_tile: Similarity, content: bytes) -> pb.SurfaceTile:
    return pb.SurfaceTile(id=tile_id, world_from_tile=encode._similarity(world_from_tile), content=content)


def decode_tiles(answer: pb.SurfaceAnswer, known: Mapping[str, bytes]) -> list[Tile]:
    """`known` has the content of the tiles that the request named, by their ids."""
    return [Tile(tile.content or known.get(tile.id, b""), _world_from_tile(tile)) for tile in answer.tiles]


def _world_from_tile(tile: pb.SurfaceTile) -> Similarity:
    rigid = decode._rigid(tile.world_from_tile)
    return Similarity(tile.world_from_tile.scale, rigid.rotation, rigid.translation)
