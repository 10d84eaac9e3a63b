"""The overlay and the viewer, in a child process. In real time it runs only on otherwise idle cores."""

from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from slam_client.child import Channel, Child, serve_parent
from slam_client.display.drawing import OverlayScene, draw, load_font
from slam_client.display.occlusion import NearbySurface
from slam_client.display.video import VideoWriter
from slam_client.display.viewer import DisplayFrame, SessionViewer
from slam_client.engines.interface import LocalScene
from slam_client.sessions.session import Estimate, Session
from slam_core.errors import InputError
from slam_core.geometry.transforms import Similarity
from slam_core.maps.annotations import Annotation
from slam_core.runtime.threads import run_only_when_idle, single_threaded_libraries
from slam_core.storage.files import make_folder
from slam_core.wire.channels import Server
from slam_core.wire.messages import Description
from slam_io.recordings.recording import Frame

# How many frames may wait to be drawn. A file can catch up later, but a window must be live.
_FILE_BEHIND, _WINDOW_BEHIND = 90, 6
_SCENERY_EVERY_S = 0.2  # How often the map's points are sent to the display.
_READY, _DRAWN, _CLOSED = "ready", "drawn", "closed"  # The child's messages.


@dataclass(frozen=True)
class DisplayOptions:
    overlay: Path | None = None
    view: bool = False
    view_file: Path | None = None
    font: Path | None = None
    every_frame: bool = False
    """When the display is far behind, the tracker waits for it. Otherwise frames are left out."""
    server: Server | None = None
    """Its map's surface hides the content behind it."""


class Display:
    def __init__(self, options: DisplayOptions) -> None:
        for path in filter(None, (options.overlay, options.view_file)):
            if make_folder(path.parent) and path.is_dir():
                raise InputError(f"{path} is a folder: give the name of a file to write")
        self._every_frame = options.every_frame
        self._max_behind = _FILE_BEHIND if options.overlay or options.view_file else _WINDOW_BEHIND
        self._behind = 0
        """The number of frames that have been sent and not yet drawn."""
        self._round_trips_sent = 0
        self._scenery_at_s = -np.inf
        self._annotations: list[Annotation] = []
        self._description: Description | None = None
        self._child = Child(__name__, "display")
        self._child.send(options)
        self._child.receive()

    def see(self, frame: Frame, estimate: Estimate, session: Session) -> None:
        self._behind -= len(self._child.receive_ready())
        if self._every_frame and self._behind >= self._max_behind:
            self._child.receive()
            self._behind -= 1
        if self._behind >= self._max_behind:
            return
        annotations = session.annotations(estimate)
        round_trips = session.round_trips_after(self._round_trips_sent)
        wants_scenery = estimate.time_s >= self._scenery_at_s + _SCENERY_EVERY_S
        self._child.send(
            DisplayFrame(
                frame.unmasked().colour(),
                session.camera,
                estimate,
                round_trips,
                session.scenery() if wants_scenery else None,
                annotations if annotations != self._annotations else None,
                session.map if session.map is not self._description else None,
            )
        )
        self._behind += 1
        self._round_trips_sent += len(round_trips)
        self._annotations = annotations
        self._description = session.map
        if wants_scenery:
            self._scenery_at_s = estimate.time_s

    def close(self) -> None:
        """Wait until the files are complete."""
        with closing(self._child):
            self._child.send(None)
            while self._child.receive() != _CLOSED:
                pass


def _serve(channel: Channel) -> None:
    single_threaded_libraries()
    options = channel.receive()
    font = load_font(options.font, 16)
    video = None
    viewer = None
    scenery = LocalScene()
    annotations = list[Annotation]()
    revision = ""
    surface = NearbySurface(options.server, options.every_frame) if options.server else None
    with ExitStack() as stack:
        if options.view or options.view_file:
            viewer = stack.enter_context(closing(SessionViewer(options.view, options.view_file)))
        channel.send(_READY)
        if not options.every_frame:
            run_only_when_idle()
        while shown := channel.receive():
            scenery = shown.scenery or scenery
            annotations = annotations if shown.annotations is None else shown.annotations
            revision = shown.description.revision if shown.description else revision
            picture = None
            if options.overlay or (viewer and viewer.wants_picture(shown.estimate.time_s)):
                scene = _overlay_scene(shown, scenery, annotations)
                if surface and annotations and scene.pose and shown.estimate.world_from_local:
                    scene = replace(scene, occlusion=surface.seen_from(scene.camera, scene.pose, revision))
                picture = draw(shown.camera.fit(shown.image), scene, font)
                if options.overlay:
                    size = shown.camera.width, shown.camera.height
                    video = video or stack.enter_context(closing(VideoWriter(options.overlay, *size)))
                    video.write(picture, shown.estimate.time_s)
            if viewer:
                viewer.show(shown, picture)
            channel.send(_DRAWN)
    channel.send(_CLOSED)


def _overlay_scene(shown: DisplayFrame, scenery: LocalScene, annotations: list[Annotation]) -> OverlayScene:
    estimate = shown.estimate
    points = (estimate.world_from_local or Similarity()).apply(scenery.points_in_local)
    anchors = scenery.anchors_in_world if estimate.world_from_local else np.empty((0, 3))
    caption = " | ".join(filter(None, [estimate.sigmas_text, estimate.hint]))
    return OverlayScene(
        shown.camera, estimate.state.value, caption, estimate.smooth_pose, points, anchors, annotations
    )


if __name__ == "__main__":
    serve_parent(_serve)
