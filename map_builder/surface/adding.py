"""Making the surface of a map that is already usable, from the recordings that it was built from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np

from map_builder.scans.reading import ScanSet
from map_builder.surface.depth_map import DepthMap, DepthMaps
from map_builder.surface.measured import app_depth, in_map_units, scan_depth
from map_builder.surface.meshing.tiles import fuse
from map_builder.surface.pictures import Found, frames_of_views
from map_builder.surface.report import add_to_report
from map_builder.surface.settings import SurfaceSettings
from map_builder.surface.stereo.estimation import estimate_depths
from map_builder.surface.stereo.neighbours import Covisibility
from slam_core.arrays import Floats
from slam_core.errors import AnchorSlamError, MapError
from slam_core.geometry.camera import Camera
from slam_core.maps.contents.surfaces import FOLDER, Tile, read_tiles, write_surface
from slam_core.maps.manifest import Manifest, read_manifest
from slam_core.maps.replacing import writing_map
from slam_core.maps.store import MapStore
from slam_core.runtime.progress import SILENT, Progress
from slam_core.runtime.workers import THREADS, Workers
from slam_core.storage.folders import scratch_folder
from slam_io.recordings.recording import Recording

_JPEG_QUALITY = 92


def add_surface(
    folder: Path,
    recordings: Sequence[Recording],
    settings: SurfaceSettings = SurfaceSettings(),
    workers: Workers = THREADS,
    progress: Progress = SILENT,
    scans: ScanSet | None = None,
    first_view: int = 0,
) -> Manifest:
    """Replace the map by one with a surface, and show that in its report. A failure is only a note.

    The recordings hold the views from `first_view` on. They add to any surface that the map has already.
    """
    store = MapStore(folder)
    try:
        tiles = SurfaceBuilder(store, settings, workers, progress, scans).tiles(recordings, first_view)
        _replace_surface(store, tiles)
    except Exception as error:
        cause = error if isinstance(error, AnchorSlamError) else repr(error)
        progress.note(
            f"the map is usable, but its surface failed ({cause}). `anchorslam map upgrade` tries again"
        )
        return store.manifest
    add_to_report(store := MapStore(folder))
    return store.manifest


def _replace_surface(store: MapStore, tiles: Sequence[Tile]) -> None:
    with writing_map(store.folder) as writer:
        for name in store.manifest.files:
            if not name.startswith(f"{FOLDER}/"):
                writer.copy(store, name)
        write_surface(writer, tiles)
        writer.finish(store.manifest)
        if read_manifest(store.folder).files != store.manifest.files:
            raise MapError(f"{store.folder} was replaced in the meantime")


@dataclass
class SurfaceBuilder:
    store: MapStore
    settings: SurfaceSettings = SurfaceSettings()
    workers: Workers = THREADS
    progress: Progress = SILENT
    scans: ScanSet | None = None

    def __post_init__(self) -> None:
        self._reconstruction = self.store.reconstruction()
        self._covisibility = Covisibility(self._reconstruction)
        self._scans = {scan.frame: scan.points for scan in self.scans.scans} if self.scans else {}
        self._sensor_agrees = list[bool]()

    def tiles(self, recordings: Sequence[Recording], first_view: int = 0) -> list[Tile]:
        """The map's own tiles, and those that the views from `first_view` on add to them."""
        existing = list(read_tiles(self.store))
        settings = self.settings
        with scratch_folder(self.store.folder) as scratch:
            pictures = DepthMaps(scratch, self._pictures(recordings, first_view))
            depth = np.median([np.median(self._covisibility.points_in_camera(v)[:, 2]) for v in pictures])
            depth_maps = estimate_depths(
                pictures,
                self._covisibility,
                self.store.manifest.frame,
                settings.stereo,
                self.workers,
                self.progress,
            )
            tiles = fuse(depth_maps, float(depth), existing, settings.meshing, self.progress)
        if not tiles:
            raise MapError("no two views agree on a depth: record with more overlap, moving sideways")
        return tiles

    def _pictures(self, recordings: Sequence[Recording], first_view: int) -> Iterator[tuple[int, DepthMap]]:
        for found in frames_of_views(self._reconstruction, recordings, self.progress, first_view):
            yield found.view, self._picture(found)
        if agrees := self._sensor_agrees:
            self.progress.note(f"the surface uses a sensor's depth in {sum(agrees)} views")
        if not all(agrees):
            self.progress.note(f"in {agrees.count(False)} views the sensor's depth does not fit the pictures")

    def _picture(self, found: Found) -> DepthMap:
        """A view without its lens's distortion, and with no depths but a sensor's."""
        view = self._reconstruction.views[found.view]
        large = view.camera.within(self.settings.colour_pixels)
        small = view.camera.within(self.settings.depth_pixels)
        camera = small.without_lens()
        picture = large.undistort(found.frame.colour())
        kept = ~found.frame.mask.hidden if found.frame.mask else np.ones(picture.shape[:2], bool)
        usable = small.undistort(255 * kept.astype(np.uint8)) == 255
        measured = usable * self._measured(found, camera)
        return DepthMap(
            camera,
            view.world_from_camera,
            camera.fit(picture),
            cv2.imencode(".jpg", picture, [cv2.IMWRITE_JPEG_QUALITY, _JPEG_QUALITY])[1].tobytes(),
            usable,
            measured > 0,
            measured,
            np.full_like(measured, self.settings.measured_weight),
        )

    def _measured(self, found: Found, camera: Camera) -> Floats:
        scan = self._scans.get(found.frame.name)
        measured = (
            app_depth(found.recording, found.frame, camera) if scan is None else scan_depth(scan, camera)
        )
        if measured is not None:
            measured = in_map_units(measured, self._covisibility.points_in_camera(found.view), camera)
            self._sensor_agrees.append(measured is not None)
        return np.zeros((camera.height, camera.width), np.float32) if measured is None else measured
