"""Where a session has got to since its last fix, while the scale of its local frame is still unknown."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from slam_core.geometry.transforms import Rigid, Similarity
from slam_core.wire.messages import KeyframeRequest

_LOCAL_DEPTHS = (1.0, 1.25, 0.8, 1.55, 0.65)  # Our client starts a local map with its scene at a depth of 1.
_DISTINCT = 0.05  # Of the depth. The patches' probes reach this far, so a closer guess adds nothing.


@dataclass(frozen=True)
class LastFix:
    """The latest keyframe that features placed. Its methods need a request that still has its local pose."""

    keyframe_id: int
    world_from_camera: Rigid
    depth: float
    """Of its scene, in the world."""

    def guesses(self, request: KeyframeRequest) -> tuple[Rigid, ...]:
        """The request's pose in the world under each likely scale, the likeliest first."""
        then, now = request.poses[self.keyframe_id], request.poses[request.keyframe_id]
        poses: list[Rigid] = []
        for scale in [1.0] * request.metric + [self.depth / depth for depth in _LOCAL_DEPTHS]:
            pose = Similarity.between(self.world_from_camera, then, scale).move(now)
            if all(
                math.dist(pose.translation, other.translation) > _DISTINCT * self.depth for other in poses
            ):
                poses.append(pose)
        return tuple(poses)

    def scale_to(self, request: KeyframeRequest, world_from_camera: Rigid) -> float | None:
        """The scale that the step to the request's own fix gives. None if there was no step."""
        step = request.poses[request.keyframe_id].translation - request.poses[self.keyframe_id].translation
        in_world = math.dist(world_from_camera.translation, self.world_from_camera.translation)
        return in_world / float(np.linalg.norm(step)) if in_world and step.any() else None
