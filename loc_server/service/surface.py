"""Choosing the tiles of a map's surface that a client gets."""

from slam_core.maps.contents.surfaces import nearest_entries
from slam_core.maps.store import MapStore
from slam_core.wire.generated import localization_pb2 as pb
from slam_core.wire.surface import MAX_SURFACE_BYTES, decode_near, encode_tile


def surface_near(store: MapStore, request: pb.SurfaceRequest) -> pb.SurfaceAnswer:
    """The tiles nearest to the request's point: as many as its limit on bytes allows, and at least one."""
    near = decode_near(request)
    if near is None:
        near = store.views()[0].world_from_camera.translation
    sent, left_out = nearest_entries(
        store, near, min(request.max_bytes or MAX_SURFACE_BYTES, MAX_SURFACE_BYTES)
    )
    known = set(request.known_tiles)
    answer = pb.SurfaceAnswer()
    for entry in sent:
        content = b"" if entry.id in known else store.read(entry.file)
        answer.tiles.append(encode_tile(entry.id, entry.world_from_tile.similarity(), content))
    if left_out:
        side = left_out[0].world_from_tile.scale * max(left_out[0].extent)
        answer.refresh_distance = max(left_out[0].distance(near) / 2, side / 8)
    return answer
