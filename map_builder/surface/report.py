"""The surface's section in `MAP.report.html`: the place from above, and as some of its views see it."""

from collections.abc import Sequence
from itertools import compress

import cv2
import numpy as np

from map_builder.checking.report import report_path
from slam_core.arrays import Image
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid, stack
from slam_core.maps.contents.surfaces import nearest_entries, surface_bytes, tile_entries
from slam_core.maps.manifest import WorldFrame
from slam_core.maps.reconstruction import View
from slam_core.maps.store import MapStore
from slam_core.rendering.renderer import Renderer
from slam_core.rendering.surface import Surface
from slam_core.reports.page import Page

_HEADING = "The surface"
_SHOWN_VIEWS = 5
_VIEW_PIXELS = 400 * 300
_OVERVIEW = Camera.centred(1000, 620, 1100)
_PITCH_RAD = 0.7  # Of the overview, below the horizon.
_MAX_BYTES = 4 * 2**20  # Of the tiles that are drawn: those nearest to the middle view.
_BACKGROUND = 240


def add_to_report(store: MapStore) -> None:
    """Put the section at the end of the map's report, if it has one, in place of any earlier such section."""
    if not (path := report_path(store.folder)).is_file():
        return
    views = store.views()
    entries = tile_entries(store)
    near = nearest_entries(store, views[len(views) // 2].world_from_camera.translation, _MAX_BYTES)[0]
    surface = Surface.join([entry.read(store).decoded() for entry in near])
    if len(near) < len(entries):
        views = _among(views, surface)
    page = Page.continued(path, _HEADING)
    size_mb = surface_bytes(store) / 1e6
    part = "" if len(near) == len(entries) else " The part round the middle of the recording is shown."
    page.text(f"{sum(entry.triangles for entry in entries):,} triangles in {size_mb:.1f} MB.{part}")
    page.picture("The surface from above", _jpeg(overview(surface, views, store.manifest.frame)))
    renderer = Renderer(surface.mesh)
    page.pictures(
        {
            f"from {view.name}": _jpeg(
                _drawn(renderer, view.camera.within(_VIEW_PIXELS), view.world_from_camera)
            )
            for view in views[len(views) // (2 * _SHOWN_VIEWS) :: -(-len(views) // _SHOWN_VIEWS)]
        }
    )
    page.write(path)


def _among(views: list[View], surface: Surface) -> list[View]:
    """The views that stand in the box round a part of the surface, or else all."""
    centres = stack([view.world_from_camera for view in views])[1]
    inside = ((centres > surface.vertices.min(axis=0)) & (centres < surface.vertices.max(axis=0))).all(axis=1)
    return list(compress(views, inside)) or views


def overview(surface: Surface, views: Sequence[View], frame: WorldFrame) -> Image:
    """The surface from above and behind the views. Walls that face away are left out, to show the rooms."""
    east, north, up = frame.level_from_world
    heading = np.radians(
        frame.headings_deg(stack([view.world_from_camera for view in views])[0][:, :, 2].mean(axis=0))
    )
    right = np.cos(heading) * east - np.sin(heading) * north
    forward = np.cos(_PITCH_RAD) * np.cross(up, right) - np.sin(_PITCH_RAD) * up
    rotation = np.column_stack([right, np.cross(forward, right), forward])
    in_axes = surface.vertices @ rotation
    middle = np.quantile(in_axes, [0.02, 0.98], axis=0).mean(axis=0)
    offsets = in_axes - middle
    needed = (np.abs(offsets[:, :2]) * _OVERVIEW.fx / (_OVERVIEW.cx, _OVERVIEW.cy)).max(axis=1) - offsets[
        :, 2
    ]
    eye = rotation @ middle - 1.05 * np.quantile(needed, 0.98) * forward
    faces_eye = ((eye - surface.vertices[surface.triangles[:, 0]]) * surface.mesh.normals).sum(axis=1) > 0
    shown = surface.with_triangles(faces_eye) or surface
    return _drawn(Renderer(shown.mesh), _OVERVIEW, Rigid(rotation, eye))


def _drawn(renderer: Renderer, camera: Camera, pose: Rigid) -> Image:
    images, inverse_depths = renderer.render(camera, [pose])
    images[inverse_depths == 0] = _BACKGROUND
    return np.asarray(images[0])


def _jpeg(image: Image) -> bytes:
    return cv2.imencode(".jpg", image, [cv2.IMWRITE_JPEG_QUALITY, 85])[1].tobytes()
