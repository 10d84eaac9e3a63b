"""Protobuf to plain messages. Values that are not finite, in range or consistent raise `InputError`."""

import math
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any, get_args

import numpy as np

from slam_core.arrays import Floats, unit
from slam_core.earth.geodesy import TYPICAL_GPS_ACCURACY_M, Geodetic, GpsFix
from slam_core.errors import InputError, LimitError
from slam_core.geometry.camera import Camera, Lens
from slam_core.geometry.transforms import Rigid, Similarity
from slam_core.maps.annotations import Annotation, Kind
from slam_core.maps.manifest import WorldFrame
from slam_core.wire.generated import localization_pb2 as pb
from slam_core.wire.messages import (
    Anchors,
    CoarsePosition,
    Description,
    Fix,
    Jpeg,
    KeyframeAnswer,
    KeyframeRequest,
    Localization,
    PoseSigmas,
    Prior,
    Timings,
)

MAX_POSES = 64  # In one request.
_MAX_COORDINATE = 1e9  # Far beyond Earth-centred metres, and small enough to square without overflow.
_LENSES: dict[int, Lens] = {pb.LENS_RADIAL_TANGENTIAL: "radtan", pb.LENS_FISHEYE: "fisheye"}


def keyframe_request(message: pb.KeyframeRequest) -> KeyframeRequest:
    if len(message.poses) > MAX_POSES:
        raise LimitError(f"{len(message.poses)} poses are over the limit of {MAX_POSES}: send recent ones")
    poses = {entry.keyframe_id: _rigid(entry.local_from_camera) for entry in message.poses}
    if len(poses) != len(message.poses):
        raise InputError("a keyframe id is repeated in poses: give each keyframe one pose")
    if message.keyframe_id not in poses:
        raise InputError(f"poses has no entry for keyframe {message.keyframe_id}: add its pose")
    if message.keyframe_id >= 2**63:
        raise InputError(f"the keyframe id {message.keyframe_id} is too large: stay under 2^63")
    return KeyframeRequest(
        message.request_id,
        message.keyframe_id,
        message.local_map_id,
        image(message.image),
        poses,
        _world_from_local(message),
        prior(message.prior),
        message.metric,
        _sigmas(message),
    )


def keyframe_answer(message: pb.KeyframeAnswer) -> KeyframeAnswer:
    return KeyframeAnswer(
        request_id=message.request_id,
        keyframe_id=message.keyframe_id,
        local_map_id=message.local_map_id,
        world_from_local=_world_from_local(message),
        anchors=_anchors(message.anchors),
        min_interval_s=message.min_interval_s,
        refused=message.refused,
        revision=message.revision,
        **_localization(message),
    )


def localize_answer(message: pb.LocalizeAnswer) -> Localization:
    return Localization(**_localization(message))


def image(message: pb.Image) -> Jpeg:
    lens = message.camera
    if lens.lens not in _LENSES:
        raise InputError(f"lens model {lens.lens} is unknown: use one of the Lens enum")
    pinhole = (lens.fx, lens.fy, lens.cx, lens.cy)
    camera = Camera(lens.width, lens.height, *pinhole, tuple(lens.distortion), _LENSES[lens.lens])
    return Jpeg(message.jpeg, camera, message.estimate_focal)


def prior(message: pb.Prior) -> Prior:
    accuracy_m = message.accuracy_m or TYPICAL_GPS_ACCURACY_M
    if not (0 < accuracy_m < _MAX_COORDINATE and math.isfinite(message.heading_deg)):
        raise InputError("the prior's accuracy or heading is not usable: give finite values or none")
    place: Floats | GpsFix | None = _vector(message.position) if message.HasField("position") else None
    if message.HasField("gps"):
        height_m = message.gps.height_m if message.gps.HasField("height_m") else None
        place = GpsFix(message.gps.latitude_deg, message.gps.longitude_deg, height_m, accuracy_m)
    up = _vector(message.up_in_camera)
    heading_deg = message.heading_deg % 360 if message.HasField("heading_deg") else None
    return Prior(place, accuracy_m, heading_deg, unit(up) if np.linalg.norm(up) > 1e-9 else None)


def description(message: pb.Description) -> Description:
    place = message.origin
    origin = Geodetic(place.latitude_deg, place.longitude_deg, place.height_m)
    frame = WorldFrame(
        metric=message.metric,
        up=_vector(message.up).tolist(),
        origin=origin if message.HasField("origin") else None,
        heights=message.heights,  # type: ignore[arg-type]
    )
    points = _rows(message.point_offsets, 3) + _vector(message.points_origin)
    return Description(
        message.map, message.revision, frame, list(map(annotation, message.annotations)), points
    )


def annotation(message: pb.Annotation) -> Annotation:
    if not 0 <= message.kind < len(get_args(Kind)):
        raise InputError(f"annotation kind {message.kind} is unknown: use one of the AnnotationKind enum")
    content = (_rows(message.vertices, 3), message.text, np.array(message.indices), message.colour)
    made = Annotation(get_args(Kind)[message.kind], *content)
    return replace(made, id=message.id) if message.id else made


def _localization(message: pb.KeyframeAnswer | pb.LocalizeAnswer) -> dict[str, Any]:
    coarse = message.coarse
    return {
        "fix": _fix(message.fix) if message.HasField("fix") else None,
        "reason": message.reason,
        "timings": Timings(*(getattr(message.timings, field.name) for field in fields(Timings))),
        "focal_factor": message.focal_factor or None,
        "coarse": CoarsePosition(_vector(coarse.position), coarse.sigma_m, coarse.heading_deg)
        if message.HasField("coarse")
        else None,
    }


def _vector(message: pb.Vector3) -> Floats:
    vector = np.array([message.x, message.y, message.z])
    if not (np.abs(vector) < _MAX_COORDINATE).all():
        raise InputError(f"the vector {vector.tolist()} is not usable: give finite values under 1e9")
    return vector


def _rigid(message: pb.Rigid | pb.Similarity) -> Rigid:
    turn = message.rotation
    if not abs((length := math.hypot(turn.x, turn.y, turn.z, turn.w)) - 1) < 1e-2:
        raise InputError(f"a pose is not rigid: its quaternion has length {length:.3g}, and needs 1")
    return Rigid.from_quaternion([turn.x, turn.y, turn.z, turn.w], _vector(message.translation))


def _world_from_local(message: pb.KeyframeRequest | pb.KeyframeAnswer) -> Similarity | None:
    if not message.HasField("world_from_local"):
        return None
    if not 1 / _MAX_COORDINATE < (scale := message.world_from_local.scale) < _MAX_COORDINATE:
        raise InputError(f"world_from_local has scale {scale}: give a positive one, or leave it out")
    rigid = _rigid(message.world_from_local)
    return Similarity(scale, rigid.rotation, rigid.translation)


def _sigmas(message: pb.KeyframeRequest) -> PoseSigmas | None:
    sigmas = message.position_sigma, message.orientation_sigma_deg
    if not all(0 <= sigma < _MAX_COORDINATE for sigma in sigmas):
        raise InputError(f"the sigmas {sigmas} are not usable: give finite ones that are not negative, or 0")
    return PoseSigmas(*sigmas) if any(sigmas) else None


def _fix(message: pb.Fix) -> Fix:
    pose = _rigid(message.world_from_camera)
    sigmas = message.position_sigma, message.orientation_sigma_deg
    return Fix(pose, message.inliers, *sigmas, message.confidence or None)


def _rows(values: Sequence[float], width: int) -> Floats:
    if len(values) % width:
        raise InputError(f"{len(values)} values do not make rows of {width}: send whole rows")
    return np.array(values, float).reshape(-1, width)


def _anchors(message: pb.Anchors) -> Anchors:
    points = _rows(message.offsets, 3) + _vector(message.origin)
    keyframes = np.array(message.keyframe_ids, np.int64)
    return Anchors(keyframes, _rows(message.rays, 2), np.array(message.sigmas, float), points)
