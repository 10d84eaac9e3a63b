"""Making annotations for a map: at a pixel of a view, at coordinates, or from a file of shapes."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from slam_core.arrays import Floats, unit
from slam_core.earth.geodesy import EYE_HEIGHT_M, Geodetic, GpsFix
from slam_core.errors import InputError
from slam_core.maps.annotation_file import AnnotationFile
from slam_core.maps.annotations import Annotation
from slam_core.maps.picking import Pick, find_view, pick_on_map
from slam_core.maps.store import MapStore
from slam_core.runtime.progress import SILENT, Progress
from slam_io.models.buildings import Building, read_buildings

_MAX_DISTANCE_M = 20_000.0  # A place further from the map's origin is taken for a typing error.
_HORIZONTAL_COSINE = 0.9  # A surface within 26 degrees of level has no up of its own.


@dataclass(frozen=True, eq=False)
class Spot:
    """Where content goes, and how it is turned."""

    position: Floats
    axes: Floats
    """Columns: right, up, and out of the surface."""


class Placer:
    """Makes annotations in a map's frame."""

    def __init__(self, map_folder: Path, progress: Progress = SILENT) -> None:
        self._progress = progress
        self._store = MapStore(map_folder)
        self._frame = self._store.manifest.frame
        self.file = AnnotationFile(map_folder, progress, self._store.manifest)

    def spot(
        self, pixel: str | None, position: list[float] | None, geodetic: list[float] | None
    ) -> Spot | None:
        if sum(map(bool, (pixel, position, geodetic))) > 1:
            raise InputError("--pixel, --at and --geo each name a place: give one of them")
        if geodetic:
            if len(geodetic) not in (2, 3):
                raise InputError(f"--geo has {len(geodetic)} numbers: write LAT,LON or LAT,LON,HEIGHT")
            return self._upright(self._near_map(self._origin().locate(GpsFix(*geodetic))))
        if pixel:
            return self._at_pixel(Pick.parse(pixel))
        return self._upright(np.array(position)) if position else None

    def make(
        self,
        spot: Spot | None,
        text: str,
        size: list[float] | None,
        model: Path | None,
        wireframe: bool,
        scale: float,
        colour: int,
    ) -> list[Annotation]:
        """A model if there is one, else a quad if there is a size, else a label."""
        if model and model.suffix.lower() in (".geojson", ".json"):
            return self._buildings(model, colour)
        if model:
            return [self._model(model, spot, wireframe, scale, text, colour)]
        if spot is None or not (text or size):
            raise InputError("say where, by --pixel, --at or --geo, and what, by --label, --quad or --model")
        vertices = _quad(spot, *size) if size else spot.position
        return [Annotation("quad" if size else "label", vertices, text, colour=colour)]

    def _at_pixel(self, pick: Pick) -> Spot:
        if pick.pixel is None:
            raise InputError(f"{pick.view!r} names no pixel: write VIEW:X,Y")
        position, normal = pick_on_map(self._store, pick)
        up = self._frame.level_from_world[2]
        if abs(normal @ up) > _HORIZONTAL_COSINE:  # On a table, use the direction that is up in the picture.
            views = self._store.views()
            view = views[find_view(views, pick.view)]
            up = -view.world_from_camera.rotation[:, 1]
        right = unit(np.cross(up, normal))
        return Spot(position, np.column_stack([right, np.cross(normal, right), normal]))

    def _upright(self, position: Floats) -> Spot:
        """A spot that stands upright and faces south."""
        east, north, up = self._frame.level_from_world
        return Spot(position, np.column_stack([east, up, -north]))

    def _model(
        self, path: Path, spot: Spot | None, wireframe: bool, scale: float, text: str, colour: int
    ) -> Annotation:
        """A model as an annotation: at a spot with its y axis up, or else in the map's frame."""
        from slam_io.models.meshes import read_mesh

        mesh = read_mesh(path, self._progress)
        up = self._frame.level_from_world[2]
        vertices = scale * mesh.vertices
        if spot:
            right = unit(spot.axes[:, 0] - up * (up @ spot.axes[:, 0]))
            vertices = spot.position + vertices @ np.array([right, up, np.cross(right, up)])
        solid = Annotation("mesh", vertices, text, mesh.triangles, colour)
        if wireframe:
            return replace(solid, kind="wireframe", indices=np.unique(np.sort(solid.edges), axis=0))
        return solid

    def _buildings(self, path: Path, colour: int) -> list[Annotation]:
        """Wireframes of outlines. Those with no base height stand one eye height below the median view."""
        heights_m = [view.world_from_camera.translation[2] for view in self._store.views()]
        ground_m = float(np.median(heights_m)) - EYE_HEIGHT_M
        return [self._building(each, ground_m, colour) for each in read_buildings(path, self._progress)]

    def _building(self, building: Building, ground_m: float, colour: int) -> Annotation:
        origin = self._origin()
        vertices: list[Floats] = []
        edges = []
        for ring in building.rings:
            base = self._near_map(origin.to_enu(np.nan_to_num(ring, nan=origin.height_m + ground_m)))
            bottom = sum(map(len, vertices)) + np.arange(len(ring))
            top = bottom + len(ring)
            edges += [
                np.column_stack(ends)
                for ends in ((bottom, np.roll(bottom, 1)), (top, np.roll(top, 1)), (bottom, top))
            ]
            vertices += [base, base + (0, 0, building.height_m)]
        return Annotation("wireframe", np.vstack(vertices), building.name, np.vstack(edges), colour)

    def _origin(self) -> Geodetic:
        if self._frame.origin is None:
            raise InputError(
                f"the map {self._store.folder} is not geo-registered: place content by --pixel or --at"
            )
        return self._frame.origin

    def _near_map(self, points: Floats) -> Floats:
        if (distance_m := float(np.linalg.norm(points, axis=-1).max())) > _MAX_DISTANCE_M:
            raise InputError(
                f"that is {distance_m / 1000:.0f} km from the map: "
                "check that latitude and longitude are not swapped"
            )
        return points


def _quad(spot: Spot, width: float, height: float) -> Floats:
    corners = np.array([[-1, 1], [1, 1], [1, -1], [-1, -1]]) * (width / 2, height / 2)
    return np.asarray(spot.position + corners @ spot.axes[:, :2].T)
