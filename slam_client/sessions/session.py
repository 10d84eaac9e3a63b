"""The client's API: give it a frame, and get back a state and a pose."""

from __future__ import annotations

import enum
import math
from dataclasses import dataclass
from types import TracebackType
from typing import Self

from slam_client.engines.interface import Engine, FinalPose, Input, LocalScene, Placement, Setup
from slam_client.engines.slam.engine import SlamEngine
from slam_client.link.updates import RoundTrip
from slam_client.sessions import hints
from slam_client.sessions.content import Content
from slam_client.sessions.smoothing import Smoother
from slam_client.settings import ClientSettings
from slam_client.tracking.pyramids import shrink
from slam_core.arrays import Image
from slam_core.earth.geodesy import GeoPose
from slam_core.errors import InputError
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid, Similarity
from slam_core.maps.annotations import Annotation
from slam_core.wire.channels import Server
from slam_core.wire.messages import CoarsePosition, Description, Prior
from slam_io.recordings.recording import to_grey

TRACKED_PIXELS = 480_000
"""Larger frames are shrunk to this. Patch sizes and thresholds are made for about VGA."""
LONG_WITHOUT_FIX_S = 5.0


class State(enum.StrEnum):
    INITIALIZING = "initializing"
    """There is no map yet. The pose, if there is one, has only a provisional position."""
    LOCAL = "local"
    """The pose is in a local frame."""
    GLOBAL = "global"
    """The pose is in the frame of the server's map."""
    LOST = "lost"
    """There is no pose."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """What is known at one frame."""

    time_s: float
    state: State
    pose: Rigid | None = None
    """From the camera to the world if the state is global, and else to the local frame."""
    smooth_pose: Rigid | None = None
    """The same for drawing with: corrections fade in, so that content never jumps."""
    local_map: int | None = None
    """Local poses can be compared only while this stays the same."""
    world_from_local: Similarity | None = None
    inliers: int = 0
    hint: str = ""
    """Why the state is no better, and what would help."""
    coarse: CoarsePosition | None = None
    """Without a global pose: roughly where the server thinks that the camera is."""
    confidence: float | None = None
    """Against a mesh: how well the model explains the image, from 0 to 1."""
    position_sigma: float | None = None
    """The RMS error to expect of `pose`, in the units of its frame. None without a pose."""
    orientation_sigma_deg: float | None = None
    since_anchor_s: float | None = None
    """If the state is global: the time since the last frame that the map confirmed."""

    @property
    def sigmas_text(self) -> str:
        """The sigmas for display, such as `±0.012, ±0.15°`. Empty without a pose."""
        if self.position_sigma is None:
            return ""
        return f"±{self.position_sigma:.3f}, ±{self.orientation_sigma_deg:.2f}°"


class Session:
    """Tracks one camera. Use it in a `with` block, from one thread."""

    def __init__(
        self,
        camera: Camera,
        server: Server | str | None = None,
        settings: ClientSettings | None = None,
        *,
        calibrated: bool = True,
    ) -> None:
        """Returns when it is ready for frames.

        If not `calibrated`, the server estimates the focal length, or without one the mapper does.
        """
        self.settings = settings or ClientSettings()
        self.round_trips: list[RoundTrip] = []
        """Every answered request."""
        self.warnings: list[str] = []
        self.map: Description | None = None
        """The server's map, once it is known."""
        self._given, self._time_s = camera, -math.inf
        self._smoother, self._content = Smoother(), Content()
        self._reason = "waiting for the server" if server else ""
        self._is_long_without_fix = False
        self._coarse: CoarsePosition | None = None
        server = Server(server) if isinstance(server, str) else server
        self._engine = self._start(Setup(camera.within(TRACKED_PIXELS), self.settings, server, calibrated))

    def _start(self, setup: Setup) -> Engine:
        return SlamEngine(setup)

    def track(self, image: Image, time_s: float, prior: Prior | None = None) -> Estimate:
        """Track one frame. `image` is 8-bit grey or BGR, and times must rise."""
        return self._track(Input(self._checked(image, time_s), time_s, prior or Prior()))

    def finish(self) -> list[FinalPose]:
        """Run the last optimization, and return every tracked frame's pose after it."""
        poses = self._engine.finish()
        self._read_link_updates()
        return poses

    def close(self) -> None:
        self._engine.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.close()

    def annotate(self, annotation: Annotation, at: Estimate) -> None:
        """Add content in the frame of `at.pose`. It is shared as soon as that frame is in the world."""
        if at.local_map is None:
            raise InputError("content cannot be placed while tracking is lost: wait for a pose")
        if at.state is State.GLOBAL:
            self._share([annotation])
        else:
            self._content.keep_local(annotation, at.local_map)

    def annotations(self, at: Estimate) -> list[Annotation]:
        """The content that can be drawn with `at.pose`, in its frame."""
        if at.state is State.GLOBAL:
            return self._content.in_world(self.map.annotations if self.map else [])
        return self._content.in_local(at.local_map)

    def geo_pose(self, at: Estimate) -> GeoPose | None:
        """The pose on the Earth. None unless the state is global and the map is geo-registered."""
        origin = self.map.frame.origin if self.map else None
        return origin.geo_pose(at.pose) if origin and at.pose and at.state is State.GLOBAL else None

    def scenery(self) -> LocalScene:
        return self._engine.scenery()

    @property
    def camera(self) -> Camera:
        """The intrinsics that poses are under: the given ones, refined while running."""
        return self._engine.camera.resized(self._given.width, self._given.height)

    @property
    def exchanges(self) -> list[RoundTrip]:
        """The released name of `round_trips`."""
        return self.round_trips

    @property
    def keyframe_count(self) -> int:
        return self._engine.keyframe_count

    @property
    def other_cpu_s(self) -> float:
        """After `finish`: the processor time of the session's other processes."""
        return self._engine.other_cpu_s

    def _checked(self, image: Image, time_s: float) -> Image:
        self._given.check_fits(image)
        if not self._time_s < time_s < math.inf:
            raise InputError(
                f"the frame's time {time_s} is not after {self._time_s}: give rising times in seconds"
            )
        self._time_s = time_s
        return shrink(to_grey(image), self._engine.camera.width, self._engine.camera.height)

    def _track(self, frame: Input) -> Estimate:
        placed = self._engine.track(frame)
        self._read_link_updates()
        if placed is None:
            self._smoother.reset()
            return Estimate(
                frame.time_s, State.LOST, hint=hints.picture_fault(frame.image) or hints.LOST_SIGHT
            )
        pose, previous = placed.local_from_camera, placed.local_from_previous
        world_from_local = placed.state.world_from_local
        if pose is None or previous is None:
            return Estimate(
                frame.time_s,
                State.INITIALIZING,
                inliers=placed.inliers,
                hint=self._hint(State.INITIALIZING, placed, frame.image),
            )
        state = State.LOCAL if placed.state.has_depth else State.INITIALIZING
        if world_from_local:
            state = State.GLOBAL
            pose = world_from_local.move(pose)
            previous = world_from_local.move(previous)
            self._share(self._content.take_local(placed.local_map, world_from_local))
        smooth_pose = self._smoother.smooth(
            "world" if world_from_local else placed.local_map, frame.time_s, pose, previous
        )
        coarse = None if world_from_local else self._coarse
        uncertainty = placed.uncertainty
        assert uncertainty is not None
        anchored_at_s = uncertainty.anchored_at_s
        since_anchor_s = None if anchored_at_s is None else frame.time_s - anchored_at_s
        hint = self._long_without_fix(since_anchor_s) or self._hint(state, placed, frame.image)
        return Estimate(
            frame.time_s,
            state,
            pose,
            smooth_pose,
            placed.local_map,
            world_from_local,
            placed.inliers,
            hint,
            coarse,
            position_sigma=uncertainty.position_sigma,
            orientation_sigma_deg=uncertainty.orientation_sigma_deg,
            since_anchor_s=since_anchor_s,
        )

    def _long_without_fix(self, since_anchor_s: float | None) -> str:
        """The hint if the last fix is long ago. Each such stretch also gets one warning."""
        was_long, self._is_long_without_fix = (
            self._is_long_without_fix,
            (since_anchor_s or 0) > LONG_WITHOUT_FIX_S,
        )
        if not self._is_long_without_fix:
            return ""
        reason = self._reason or hints.NO_USABLE_ANSWER
        if not was_long:
            self.warnings.append(
                f"no fix for over {LONG_WITHOUT_FIX_S:.0f} s, so the pose may drift: {reason}"
            )
        return f"no fix for {since_anchor_s:.0f} s: {reason}"

    def _hint(self, state: State, placed: Placement, image: Image) -> str:
        if placed.uncertainty and placed.uncertainty.scale_lost:
            if hints.SCALE_LOST not in self.warnings:
                self.warnings.append(hints.SCALE_LOST)
            return hints.SCALE_LOST
        if 0 < placed.inliers < hints.FEW_TRACKS:
            return hints.picture_fault(image) or hints.TOO_LITTLE_TEXTURE
        if state is State.INITIALIZING:
            return hints.picture_fault(image) or self._reason or hints.TOO_LITTLE_PARALLAX
        return self._reason

    def _share(self, annotations: list[Annotation]) -> None:
        for annotation in annotations:
            self._content.keep_global(annotation)
            self._engine.annotate(annotation)

    def _read_link_updates(self) -> None:
        for link_update in self._engine.take_link_updates():
            self.round_trips += link_update.round_trips
            self.warnings += link_update.warnings
            self.map = link_update.description or self.map
            if link_update.reason is not None:
                self._reason, self._coarse = link_update.reason, link_update.coarse
