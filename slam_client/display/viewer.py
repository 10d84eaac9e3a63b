"""Sessions and maps in Rerun. Its analytics are off."""

import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from slam_client.engines.interface import LocalScene
from slam_client.link.updates import RoundTrip
from slam_client.sessions.estimate import Estimate
from slam_core.arrays import Floats, Image
from slam_core.errors import AnchorSlamError, MissingExtraError
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid, Similarity
from slam_core.maps.annotation_file import AnnotationFile
from slam_core.maps.annotations import Annotation
from slam_core.maps.contents.cells import sample_points
from slam_core.maps.manifest import WorldFrame
from slam_core.maps.store import MapStore
from slam_core.runtime.addresses import free_address
from slam_core.runtime.threads import run_only_when_idle
from slam_core.storage.files import make_folder
from slam_core.wire.messages import Description

_PICTURE_EVERY_S = 0.1  # The viewer gets ten overlay images a second.
_PATH_PIECE = 30  # Poses in one line strip of the path.
_MAX_VIEWS = 500  # Of a larger map's cameras an even sample is shown.
_FLUSH_S = 120.0  # How long the viewer may take to accept the rest of the data.
_START_S = 20.0  # How long it may take to open its port.


@dataclass(frozen=True, eq=False)
class DisplayFrame:
    """What the tracker sends to the display. The last three fields are None while they are unchanged."""

    image: Image
    camera: Camera
    estimate: Estimate
    round_trips: list[RoundTrip]
    scenery: LocalScene | None
    annotations: list[Annotation] | None
    description: Description | None


class Viewer:
    """Everything is shown level and near the origin, since Rerun draws in single precision."""

    def __init__(self, window: bool, file: Path | None, static: bool) -> None:
        """What a `static` viewer shows has no time."""
        self._static = static
        os.environ["CI"] = "1"  # Rerun sends no analytics when this is set.
        try:
            import rerun
            import rerun.blueprint
        except ImportError:
            raise MissingExtraError("viewer", "The viewer") from None
        self.rr: Any = rerun
        self.blueprints: Any = rerun.blueprint
        self._content: set[str] = set()
        self.stream = self.rr.RecordingStream("anchorslam")
        sinks = [self.rr.FileSink(str(make_folder(file.parent) / file.name))] if file else []
        self.stream.set_sinks(*sinks, *([self.rr.GrpcSink(_open_window())] if window else []))
        self.stream.log("world", self.rr.ViewCoordinates.RIGHT_HAND_Z_UP, static=True)
        self.shown_from_world = Similarity(1.0, WorldFrame(metric=False, up=(0, -1, 0)).level_from_world)

    def lay_out(self, views: Any) -> None:
        self.stream.send_blueprint(self.blueprints.Blueprint(views, collapse_panels=True))

    def show_map(self, frame: WorldFrame, points: Floats, colours: Floats | None = None) -> None:
        centre = np.median(points, axis=0) if len(points) else np.zeros(3)
        self.shown_from_world = Similarity(1.0, frame.level_from_world, -frame.level_from_world @ centre)
        self.points("map", points, (150, 150, 150) if colours is None else colours, 1.0, static=True)

    def points(self, name: str, points: Floats, colours: Any, radius_px: float, static: bool = False) -> None:
        cloud = self.rr.Points3D(self.shown_from_world.apply(points), colors=colours, radii=-radius_px)
        self.stream.log(f"world/{name}", cloud, static=static)

    def lines(self, name: str, strips: Floats, colour: Any) -> None:
        self._log(name, self.rr.LineStrips3D(self.shown_from_world.apply(strips), colors=colour))

    def camera(self, name: str, camera: Camera, pose: Rigid) -> None:
        pose = self.shown_from_world.move(pose)
        size = [camera.width, camera.height]
        lens = self.rr.Pinhole(image_from_camera=camera.matrix, resolution=size, image_plane_distance=0.1)
        self._log(name, self.rr.Transform3D(translation=pose.translation, mat3x3=pose.rotation), lens)

    def annotations(self, annotations: list[Annotation]) -> None:
        for gone in self._content - {item.id for item in annotations}:
            for name in (f"content/{gone}", f"content/{gone}/label"):
                self._log(name, self.rr.Clear(recursive=False))
        self._content = {item.id for item in annotations}
        for item in annotations:
            colour = list(item.colour.to_bytes(3, "big"))
            centre = self.shown_from_world.apply(item.vertices.mean(axis=0))
            self._log(f"content/{item.id}/label", self.rr.Points3D(centre, colors=colour, labels=item.text))
            if item.kind != "label":
                self.lines(f"content/{item.id}", item.vertices[item.edges], colour)

    def _log(self, name: str, *things: Any) -> None:
        self.stream.log(f"world/{name}", *things, static=self._static)

    def close(self) -> None:
        try:
            self.stream.flush(timeout_sec=_FLUSH_S)
        except RuntimeError as error:
            raise AnchorSlamError(f"the viewer did not take all data ({error}): open it again") from None
        self.stream.disconnect()


class SessionViewer(Viewer):
    def __init__(self, window: bool, file: Path | None) -> None:
        super().__init__(window, file, static=False)
        self._first_s: float | None = None
        self._picture_at_s = -np.inf
        self._pieces = 0
        self._frame_name = object()
        self._path: list[Floats] = []
        views = self.blueprints
        pictures = views.Horizontal(
            views.Spatial2DView(origin="overlay"), views.Spatial3DView(origin="world")
        )
        plots = views.Horizontal(*(views.TimeSeriesView(origin=name) for name in ("inliers", "latency")))
        self.lay_out(views.Vertical(pictures, plots, row_shares=[3, 1]))

    def wants_picture(self, time_s: float) -> bool:
        return time_s >= self._picture_at_s + _PICTURE_EVERY_S

    def show(self, shown: DisplayFrame, picture: Image | None) -> None:
        estimate = shown.estimate
        self._first_s = estimate.time_s if self._first_s is None else self._first_s
        self.stream.set_time("time", duration=estimate.time_s - self._first_s)
        if shown.description:
            self.show_map(shown.description.frame, shown.description.points)
        if picture is not None and self.wants_picture(estimate.time_s):
            self._picture_at_s = estimate.time_s
            jpeg = cv2.imencode(".jpg", picture, [cv2.IMWRITE_JPEG_QUALITY, 75])[1].tobytes()
            self.stream.log("overlay", self.rr.EncodedImage(contents=jpeg, media_type="image/jpeg"))
        if shown.annotations is not None:
            self.annotations(shown.annotations)
        if scene := shown.scenery:
            into_world = (estimate.world_from_local or Similarity()).apply
            self.points("local_map", into_world(scene.points_in_local), (80, 180, 255), 1.5)
            self.points("keyframes", into_world(scene.keyframes_in_local), (255, 160, 30), 3.0)
            self.points("anchors", scene.anchors_in_world, (60, 255, 60), 2.0)
        if estimate.pose:
            self.camera("camera", shown.camera, estimate.pose)
            self._extend_path("world" if estimate.world_from_local else estimate.local_map, estimate.pose)
        self.stream.log("inliers/tracked", self.rr.Scalars(estimate.inliers))
        for round_trip in shown.round_trips:
            self.stream.log("inliers/server", self.rr.Scalars(round_trip.inliers))
            self.stream.log("latency/round_trip_ms", self.rr.Scalars(round_trip.round_trip_ms))

    def _extend_path(self, frame_name: object, pose: Rigid) -> None:
        """Add a pose to the path. It is logged in pieces, so that only the last piece is sent again."""
        if frame_name != self._frame_name or len(self._path) > _PATH_PIECE:
            self._path = self._path[-1:] if frame_name == self._frame_name else []
            self._frame_name = frame_name
            self._pieces += 1
        self._path.append(pose.translation)
        self.lines(f"path/{self._pieces}", np.array([self._path]), (255, 255, 255))


def view_map(folder: Path, file: Path | None) -> None:
    """Show a map in a window, or save the view to a file."""
    store = MapStore(folder)
    with closing(Viewer(file is None, file, static=True)) as viewer:
        viewer.lay_out(viewer.blueprints.Spatial3DView(origin="world"))
        if store.has("survey/points"):
            reconstruction = store.reconstruction()
            viewer.show_map(store.manifest.frame, reconstruction.points, reconstruction.colours)
        else:
            viewer.show_map(store.manifest.frame, sample_points(store, 500_000))
        views = store.views()
        for number in range(0, len(views), len(views) // _MAX_VIEWS + 1):
            viewer.camera(f"views/{number}", views[number].camera, views[number].world_from_camera)
        viewer.annotations(AnnotationFile(folder, manifest=store.manifest).read())


def _open_window() -> str:
    """Start the viewer on loopback and return its URL. It stays open after we end."""
    if sys.platform == "linux" and not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
        raise AnchorSlamError(
            "there is no display for the viewer: give --save-view FILE.rrd, and open that elsewhere"
        )
    address = free_address()
    program = shutil.which("rerun", path=Path(sys.executable).parent) or "rerun"
    # It has no flag against its check for updates, so HTTPS is sent to its own port, which refuses it.
    environment = (
        os.environ | dict.fromkeys(("HTTPS_PROXY", "ALL_PROXY"), f"http://{address}") | {"NO_PROXY": ""}
    )
    command = [program, "--bind", address.host, "--port", str(address.port), "--hide-welcome-screen"]
    viewer = subprocess.Popen(
        command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, process_group=0
    )
    run_only_when_idle(viewer.pid)
    deadline_s = time.monotonic() + _START_S
    while viewer.poll() is None and time.monotonic() < deadline_s:
        with socket.socket() as probe:
            if probe.connect_ex((address.host, address.port)) == 0:
                return f"rerun+http://{address}/proxy"
        time.sleep(0.1)
    viewer.kill()
    raise AnchorSlamError("the Rerun viewer did not start: run `rerun` to see why, or use --save-view")
