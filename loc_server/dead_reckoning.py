"""Predicting a keyframe's pose from the last fix, while the scale of the local frame is still unknown."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from slam_core.geometry.transforms import Rigid, Similarity
from slam_core.wire.messages import KeyframeRequest

# Guesses at the scene's median depth in the local frame. Our client starts a local map with it at 1.
_LOCAL_DEPTHS = (1.0, 1.25, 0.8, 1.55, 0.65)
# As a share of that depth. Patch alignment converges from this far, so a closer guess adds nothing.
_MIN_SEPARATION = 0.05
# Two fixes agree with the motion between them within this angle, and this share of the scene's depth.
_MAX_MISS_DEG = 3.0
_MAX_MISS = 0.1


@dataclass(frozen=True)
class LastFix:
    """The last keyframe that feature matching localized. A request passed in must hold its local pose."""

    keyframe_id: int
    world_from_camera: Rigid
    depth: float
    """The median depth of its inliers, in the map's unit."""

    def guesses(self, request: KeyframeRequest) -> tuple[Rigid, ...]:
        """The request's pose in the world under each likely scale, the likeliest first."""
        then = request.poses[self.keyframe_id]
        now = request.poses[request.keyframe_id]
        poses: list[Rigid] = []
        for scale in [1.0] * request.metric + [self.depth / depth for depth in _LOCAL_DEPTHS]:
            pose = Similarity.between(self.world_from_camera, then, scale).move(now)
            if all(
                math.dist(pose.translation, other.translation) > _MIN_SEPARATION * self.depth
                for other in poses
            ):
                poses.append(pose)
        return tuple(poses)

    def leads_to(self, request: KeyframeRequest, world_from_camera: Rigid) -> bool:
        """Whether the client's motion since, at some scale, takes the camera from this fix to that pose."""
        scale = self.scale_to(request, world_from_camera) or 1e-9
        then = request.poses[self.keyframe_id]
        predicted = Similarity.between(self.world_from_camera, then, scale).move(
            request.poses[request.keyframe_id]
        )
        miss = predicted.inverse() @ world_from_camera
        return miss.angle_deg < _MAX_MISS_DEG and math.hypot(*miss.translation) < _MAX_MISS * self.depth

    def scale_to(self, request: KeyframeRequest, world_from_camera: Rigid) -> float | None:
        """The ratio of the distance moved since, in the world and locally. None if the camera stood still."""
        step = request.poses[request.keyframe_id].translation - request.poses[self.keyframe_id].translation
        in_world = math.dist(world_from_camera.translation, self.world_from_camera.translation)
        return in_world / float(np.linalg.norm(step)) if in_world and step.any() else None
