"""Plain messages to protobuf."""

from dataclasses import asdict
from typing import Any, get_args

import numpy as np

from slam_core.arrays import Floats
from slam_core.earth.geodesy import Geodetic, GpsFix
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid, Similarity
from slam_core.maps.annotations import Annotation, Kind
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
    Prior,
)


def keyframe_request(request: KeyframeRequest, map_name: str) -> pb.KeyframeRequest:
    return pb.KeyframeRequest(
        request_id=request.request_id,
        keyframe_id=request.keyframe_id,
        local_map_id=request.local_map_id,
        image=_image(request.image),
        poses=[
            pb.KeyframePose(keyframe_id=number, local_from_camera=_rigid(pose))
            for number, pose in request.poses.items()
        ],
        world_from_local=_similarity(request.world_from_local),
        prior=_prior(request.prior),
        map=map_name,
        metric=request.metric,
        position_sigma=request.sigmas.position if request.sigmas else 0.0,
        orientation_sigma_deg=request.sigmas.orientation_deg if request.sigmas else 0.0,
    )


def keyframe_answer(answer: KeyframeAnswer, origin: Geodetic | None) -> pb.KeyframeAnswer:
    return pb.KeyframeAnswer(
        request_id=answer.request_id,
        keyframe_id=answer.keyframe_id,
        local_map_id=answer.local_map_id,
        world_from_local=_similarity(answer.world_from_local),
        anchors=_anchors(answer.anchors),
        min_interval_s=answer.min_interval_s,
        refused=answer.refused,
        revision=answer.revision,
        **_localization(answer, origin),
    )


def localize_request(image: Jpeg, prior: Prior, map_name: str) -> pb.LocalizeRequest:
    return pb.LocalizeRequest(image=_image(image), prior=_prior(prior), map=map_name)


def localize_answer(answer: Localization, origin: Geodetic | None) -> pb.LocalizeAnswer:
    return pb.LocalizeAnswer(**_localization(answer, origin))


def description(described: Description, may_annotate: bool = False) -> pb.Description:
    frame = described.frame
    (origin, offsets) = _offsets(described.points)
    return pb.Description(
        map=described.name,
        revision=described.revision,
        metric=frame.metric,
        up=_vector(np.array(frame.up)),
        origin=_geodetic(frame.origin) if frame.origin else None,
        heights=frame.heights,
        annotations=map(annotation, described.annotations),
        point_offsets=offsets,
        points_origin=origin,
        point_colours=b"" if described.colours is None else described.colours.astype(np.uint8).tobytes(),
        views=[
            pb.View(
                name=view.name, world_from_camera=_rigid(view.world_from_camera), camera=_camera(view.camera)
            )
            for view in described.views
        ],
        may_annotate=may_annotate,
    )


def annotation(content: Annotation) -> pb.Annotation:
    return pb.Annotation(
        id=content.id,
        kind=pb.AnnotationKind.values()[get_args(Kind).index(content.kind)],
        text=content.text,
        vertices=content.vertices.ravel().tolist(),
        indices=content.indices.tolist(),
        colour=content.colour,
    )


def _localization(answer: Localization, origin: Geodetic | None) -> dict[str, Any]:
    return {
        "fix": answer.fix and _fix(answer.fix, origin),
        "reason": answer.reason,
        "timings": pb.Timings(**asdict(answer.timings)),
        "focal_factor": answer.focal_factor,
        "coarse": answer.coarse and _coarse(answer.coarse, origin),
    }


def _vector(vector: Floats) -> pb.Vector3:
    return pb.Vector3(x=vector[0], y=vector[1], z=vector[2])


def _rigid(pose: Rigid) -> pb.Rigid:
    x, y, z, w = pose.quaternion
    return pb.Rigid(rotation=pb.Quaternion(x=x, y=y, z=z, w=w), translation=_vector(pose.translation))


def _similarity(transform: Similarity | None) -> pb.Similarity | None:
    if transform is None:
        return None
    rigid = _rigid(Rigid(transform.rotation, transform.translation))
    return pb.Similarity(scale=transform.scale, rotation=rigid.rotation, translation=rigid.translation)


def _geodetic(place: Geodetic | GpsFix) -> pb.Geodetic:
    return pb.Geodetic(
        latitude_deg=place.latitude_deg, longitude_deg=place.longitude_deg, height_m=place.height_m
    )


def _image(image: Jpeg) -> pb.Image:
    return pb.Image(jpeg=image.data, camera=_camera(image.camera), estimate_focal=image.estimate_focal)


def _camera(camera: Camera) -> pb.Camera:
    lens = pb.LENS_FISHEYE if camera.lens == "fisheye" else pb.LENS_RADIAL_TANGENTIAL
    return pb.Camera(**{**asdict(camera), "lens": lens})


def _prior(prior: Prior) -> pb.Prior:
    message = pb.Prior(accuracy_m=prior.accuracy_m, heading_deg=prior.heading_deg)
    if isinstance(prior.place, GpsFix):
        message.gps.CopyFrom(_geodetic(prior.place))
        message.accuracy_m = prior.place.accuracy_m
    elif prior.place is not None:
        message.position.CopyFrom(_vector(prior.place))
    if prior.up_in_camera is not None:
        message.up_in_camera.CopyFrom(_vector(prior.up_in_camera))
    return message


def _fix(fix: Fix, origin: Geodetic | None) -> pb.Fix:
    on_earth = origin.geo_pose(fix.world_from_camera) if origin else None
    return pb.Fix(
        confidence=fix.confidence or 0.0,
        world_from_camera=_rigid(fix.world_from_camera),
        inliers=fix.inliers,
        position_sigma=fix.position_sigma,
        orientation_sigma_deg=fix.orientation_sigma_deg,
        geodetic=_geodetic(on_earth.position) if on_earth else None,
        heading_deg=on_earth.heading_deg if on_earth else None,
    )


def _coarse(coarse: CoarsePosition, origin: Geodetic | None) -> pb.CoarsePosition:
    return pb.CoarsePosition(
        position=_vector(coarse.position),
        sigma_m=coarse.sigma_m,
        heading_deg=coarse.heading_deg,
        geodetic=_geodetic(Geodetic(*origin.from_enu(coarse.position[None])[0])) if origin else None,
    )


def _offsets(points: Floats) -> tuple[pb.Vector3, list[float]]:
    """Split points into an origin and offsets from it, for which single precision is enough."""
    origin = points[0] if len(points) else np.zeros(3)
    return _vector(origin), (points - origin).ravel().tolist()


def _anchors(anchors: Anchors) -> pb.Anchors:
    origin, offsets = _offsets(anchors.points)
    return pb.Anchors(
        keyframe_ids=anchors.keyframes.tolist(),
        rays=anchors.rays.ravel().tolist(),
        sigmas=anchors.sigmas.tolist(),
        offsets=offsets,
        origin=origin,
    )
