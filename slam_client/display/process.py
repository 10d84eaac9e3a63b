"""The overlay and the viewer, in a process that in real time gets only what the tracker leaves."""

from __future__ import annotations

from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from slam_client.child import Channel, Child
from slam_client.display.drawing import OverlayScene, draw, load_font
from slam_client.display.frames import DisplayFrame
from slam_client.engines.interface import LocalScene
from slam_client.sessions.session import Estimate, Session
from slam_core.errors import AnchorSlamError, InputError
from slam_core.geometry.transforms import Similarity
from slam_core.maps.annotations import Annotation
from slam_core.runtime.threads import run_only_when_idle, single_threaded_libraries
from slam_core.storage.files import make_folder
from slam_core.wire.messages import Description
from slam_io.recordings.recording import Frame

_FILE_BEHIND, _WINDOW_BEHIND = 90, 6  # Frames. A file can catch up later, but a window must be live.
_SCENERY_EVERY_S = 0.2


@dataclass(frozen=True)
class DisplayOptions:
    overlay: Path | None = None
    view: bool = False
    view_file: Path | None = None
    font: Path | None = None
    every_frame: bool = False
    """When the display is far behind, the tracker waits for it. Otherwise frames are left out."""


class Display:
    def __init__(self, options: DisplayOptions) -> None:
        for path in filter(None, (options.overlay, options.view_file)):
            if make_folder(path.parent) and path.is_dir():
                raise InputError(f"{path} is a folder: give the name of a file to write")
        self._child = Child("slam_client.display.process", "display")
        self._child.channel.send(options)
        self._child.receive()
        self._every_frame = options.every_frame
        self._max_behind = _FILE_BEHIND if options.overlay or options.view_file else _WINDOW_BEHIND
        self._behind, self._round_trips, self._scenery_at_s = 0, 0, -np.inf
        self._annotations: list[Annotation] = []
        self._description: Description | None = None

    def see(self, frame: Frame, estimate: Estimate, session: Session) -> None:
        while not self._child.channel.inbox.empty() or (
            self._every_frame and self._behind >= self._max_behind
        ):
            self._behind -= self._child.receive()
        if self._behind >= self._max_behind:
            return
        annotations = session.annotations(estimate)
        fresh = estimate.time_s >= self._scenery_at_s + _SCENERY_EVERY_S
        self._child.channel.send(
            DisplayFrame(
                frame.unmasked().colour(),
                session.camera,
                estimate,
                session.round_trips[self._round_trips :],
                session.scenery() if fresh else None,
                annotations if annotations != self._annotations else None,
                session.map if session.map is not self._description else None,
            )
        )
        self._behind, self._round_trips = self._behind + 1, len(session.round_trips)
        self._annotations, self._description = annotations, session.map
        self._scenery_at_s = estimate.time_s if fresh else self._scenery_at_s

    def close(self) -> None:
        """Wait until the files are whole."""
        with closing(self._child):
            self._child.channel.send(None)
            while self._child.receive():
                pass


def _serve(channel: Channel, options: DisplayOptions) -> None:
    from slam_client.display.video import VideoWriter
    from slam_client.display.viewer import SessionViewer

    font = load_font(options.font, 16)
    video = None
    scenery = LocalScene()
    annotations = list[Annotation]()
    with ExitStack() as stack:
        viewer = (
            stack.enter_context(closing(SessionViewer(options.view, options.view_file)))
            if options.view or options.view_file
            else None
        )
        channel.send("ready")
        if not options.every_frame:
            run_only_when_idle()
        while shown := channel.inbox.get():
            scenery = shown.scenery or scenery
            annotations = annotations if shown.annotations is None else shown.annotations
            picture = None
            if options.overlay or (viewer and viewer.wants_picture(shown.estimate.time_s)):
                picture = draw(
                    shown.camera.fit(shown.image), _overlay_scene(shown, scenery, annotations), font
                )
            if options.overlay and picture is not None:
                video = video or stack.enter_context(
                    closing(VideoWriter(options.overlay, shown.camera.width, shown.camera.height))
                )
                video.write(picture, shown.estimate.time_s)
            if viewer:
                viewer.show(shown, picture)
            channel.send(1)
    channel.send(0)


def _overlay_scene(shown: DisplayFrame, scenery: LocalScene, annotations: list[Annotation]) -> OverlayScene:
    estimate = shown.estimate
    points = (estimate.world_from_local or Similarity()).apply(scenery.points_in_local)
    anchors = scenery.anchors_in_world if estimate.world_from_local else np.empty((0, 3))
    caption = " | ".join(filter(None, [estimate.sigmas_text, estimate.hint]))
    return OverlayScene(
        shown.camera, estimate.state.value, caption, estimate.smooth_pose, points, anchors, annotations
    )


if __name__ == "__main__":
    single_threaded_libraries()
    parent = Channel.to_parent()
    try:
        _serve(parent, parent.inbox.get())
    except AnchorSlamError as error:
        parent.send(AnchorSlamError(str(error)))
    parent.flush()
