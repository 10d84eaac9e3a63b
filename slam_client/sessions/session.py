"""The client's API: give it a frame, and get back a state and a pose."""

import math
import weakref
from typing import Self

from slam_client.content.destinations import Destination, ServerDestination
from slam_client.content.edits import Action, Edit, UndeliveredEdit
from slam_client.engines.interface import Attachment, Engine, FinalPose, Input, LocalScene, Placement, Setup
from slam_client.engines.slam.engine import SlamEngine
from slam_client.link.updates import RoundTrip
from slam_client.sessions.estimate import Estimate, State
from slam_client.sessions.running import RunningSession
from slam_client.sessions.settings import SessionSettings
from slam_client.sessions.smoothing import Smoother
from slam_client.settings import ClientSettings
from slam_client.tracking.pyramids import shrink
from slam_core.arrays import Image
from slam_core.earth.geodesy import GeoPose
from slam_core.errors import InputError
from slam_core.geometry.camera import Camera
from slam_core.maps.annotations import Annotation
from slam_core.wire.channels import Server
from slam_core.wire.messages import Description, Prior
from slam_io.recordings.recording import to_grey

__all__ = ["TRACKED_PIXELS", "Estimate", "Session", "State"]

TRACKED_PIXELS = 480_000
"""Larger frames are shrunk to this. Patch sizes and thresholds are made for about VGA."""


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

        If not `calibrated`, the server estimates the focal length, or without a server the mapper does.
        """
        self.settings = settings or ClientSettings()
        self._given = camera
        self._time_s = -math.inf
        own_settings = SessionSettings()
        self._smoother = Smoother(own_settings.fade_s)
        server = Server(server) if isinstance(server, str) else server
        tracked = camera.within(TRACKED_PIXELS)
        self._engine = self._start(
            Setup(tracked, self.settings, server, calibrated, source_width=camera.width)
        )
        self._running = RunningSession(
            self._engine, self._destination(server), self.settings.close_timeout_s, own_settings
        )
        self._running.hints.reason = "waiting for the server" if server else ""
        self._finalizer = weakref.finalize(self, self._running.close_abandoned)
        self.round_trips: list[RoundTrip] = self._running.round_trips
        """The answered requests, oldest first. Only the last 10,000 are kept."""
        self.warnings: list[str] = self._running.warnings
        """Only the last 1,000 are kept."""

    def track(self, image: Image, time_s: float, prior: Prior | None = None) -> Estimate:
        """Track one frame. `image` is 8-bit grey or BGR, and times must rise."""
        return self._track(Input(self._checked(image, time_s), time_s, prior or Prior()))

    def finish(self) -> list[FinalPose]:
        """Deliver edits, disconnect, run the last optimization, and return every tracked frame's pose."""
        self._running.deliver()
        poses = self._engine.finish()
        self._running.collect()
        return poses

    def close(self) -> None:
        """Deliver edits for up to `close_timeout_s`, and stop. Those that are left are in `undelivered`."""
        self._running.close()
        self._finalizer.detach()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def annotate(self, annotation: Annotation, at: Estimate) -> None:
        """Add content in the frame of `at.pose`. It is shared as soon as that frame is in the world."""
        self._place("add", annotation, at)

    def update_annotation(self, annotation: Annotation, at: Estimate) -> None:
        """Replace the annotation that has the same id. The new one is in the frame of `at.pose`."""
        self._place("update", annotation, at)

    def remove_annotation(self, annotation_id: str) -> None:
        """Remove an annotation. Removing one that is not there succeeds."""
        if not isinstance(annotation_id, str):
            raise InputError(f"a {type(annotation_id).__name__} is no annotation's id: give its `id`")
        self._edit(Edit("remove", annotation_id))

    def annotations(self, at: Estimate) -> list[Annotation]:
        """The content that can be drawn with `at.pose`, in its frame."""
        content = self._running.content
        return content.in_world() if at.state is State.GLOBAL else content.in_local(at.local_map)

    @property
    def undelivered(self) -> list[UndeliveredEdit]:
        """The edits that were refused, and after `close` all that the map has not confirmed."""
        self.warnings += self._running.content.take_warnings()
        return self._running.content.undelivered

    def geo_pose(self, at: Estimate) -> GeoPose | None:
        """The pose on the Earth. None unless the state is global and the map is geo-registered."""
        origin = self.map.frame.origin if self.map else None
        return origin.geo_pose(at.pose) if origin and at.pose and at.state is State.GLOBAL else None

    def scenery(self) -> LocalScene:
        return self._engine.scenery()

    def round_trips_after(self, count: int) -> list[RoundTrip]:
        """Those that followed the session's first `count`, as far as they are still kept."""
        dropped = self._running.round_trip_count - len(self.round_trips)
        return self.round_trips[max(count - dropped, 0) :]

    @property
    def map(self) -> Description | None:
        """The server's map, once it is known."""
        return self._running.map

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

    def _start(self, setup: Setup) -> Engine:
        return SlamEngine(setup)

    def _destination(self, server: Server | None) -> Destination | None:
        return ServerDestination(server, self.settings.answer_timeout_s) if server else None

    def _place(self, action: Action, annotation: Annotation, at: Estimate) -> None:
        if at.local_map is None:
            raise InputError("content cannot be placed while tracking is lost: wait for a pose")
        attachment = at.attachment or Attachment(at.local_map, local_map=at.local_map)
        self._edit(Edit(action, annotation.id, annotation), None if at.state is State.GLOBAL else attachment)

    def _edit(self, edit: Edit, attachment: Attachment | None = None) -> None:
        if self._running.is_closed:
            raise InputError("the session is closed, so it cannot deliver an edit: open a new one")
        self.warnings += self._running.content.take_warnings()
        self._running.content.edit(edit, attachment)

    def _checked(self, image: Image, time_s: float) -> Image:
        """The image in grey and at the engine's size, if it and its time are usable."""
        self._given.check_fits(image)
        if not self._time_s < time_s < math.inf:
            raise InputError(
                f"the frame's time {time_s} is not after {self._time_s}: give rising times in seconds"
            )
        self._time_s = time_s
        return shrink(to_grey(image), self._engine.camera.width, self._engine.camera.height)

    def _track(self, frame: Input) -> Estimate:
        placed = self._engine.track(frame)
        self._running.collect()
        if placed is None:
            self._smoother.reset()
            return Estimate(frame.time_s, State.LOST, hint=self._running.hints.when_lost(frame.image))
        return self._estimate(frame, placed)

    def _estimate(self, frame: Input, placed: Placement) -> Estimate:
        hints = self._running.hints
        pose = placed.local_from_camera
        previous = placed.local_from_previous
        uncertainty = placed.uncertainty
        if pose is None or previous is None or uncertainty is None:
            hint = hints.when_tracked(placed, frame.image, initializing=True)
            return Estimate(frame.time_s, State.INITIALIZING, inliers=placed.inliers, hint=hint)
        state = State.LOCAL if placed.state.has_depth else State.INITIALIZING
        if world_from_local := placed.state.world_from_local:
            state = State.GLOBAL
            pose = world_from_local.move(pose)
            previous = world_from_local.move(previous)
        anchored_at_s = uncertainty.anchored_at_s
        since_anchor_s = None if anchored_at_s is None else frame.time_s - anchored_at_s
        frame_name = "world" if world_from_local else placed.local_map
        return Estimate(
            frame.time_s,
            state,
            pose,
            smooth_pose=self._smoother.smooth(frame_name, frame.time_s, pose, previous),
            local_map=placed.local_map,
            world_from_local=world_from_local,
            inliers=placed.inliers,
            hint=hints.when_tracked(placed, frame.image, state is State.INITIALIZING, since_anchor_s),
            coarse=None if world_from_local else self._running.coarse,
            position_sigma=uncertainty.position_sigma,
            orientation_sigma_deg=uncertainty.orientation_sigma_deg,
            since_anchor_s=since_anchor_s,
            attachment=placed.attachment,
        )
