"""A stored map, as a program sees it."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from anchorslam.api.arguments import StrPath, path_or_none
from anchorslam.api.progress import OnProgress, reporter
from slam_core.arrays import Floats
from slam_core.errors import InputError
from slam_core.maps.annotation_file import AnnotationFile
from slam_core.maps.annotations import Annotation
from slam_core.maps.contents.cells import slice_path
from slam_core.maps.contents.surfaces import has_surface, read_surface
from slam_core.maps.manifest import WorldFrame
from slam_core.maps.quality import Quality
from slam_core.maps.reconstruction import View
from slam_core.maps.store import MapStore
from slam_core.rendering.surface import Surface


class Map:
    """A map on disk. It can be passed wherever the path of a map is taken.

    It reads the map that was there when it was opened, also after a build has replaced that. All coordinates
    are in its `frame`.
    """

    def __init__(self, path: StrPath, progress: OnProgress = None) -> None:
        self._store = MapStore(Path(path).absolute())
        self._annotations = AnnotationFile(self.path, reporter(progress), self._store.manifest)

    def __fspath__(self) -> str:
        return str(self.path)

    def __repr__(self) -> str:
        manifest = self._store.manifest
        return f"<Map {self.path}: {manifest.views} views, {manifest.points} points, {self.frame.in_words()}>"

    @property
    def path(self) -> Path:
        """The map's folder."""
        return self._store.folder

    @property
    def frame(self) -> WorldFrame:
        """Whether coordinates are metres, which way is up, and where on Earth the origin is."""
        return self._store.manifest.frame

    @property
    def quality(self) -> Quality | None:
        """The builder's verdict, and what it left out. None for a map that the builder did not check."""
        return self._store.manifest.quality

    @cached_property
    def views(self) -> list[View]:
        """The images that the map was built from, with their cameras and poses."""
        return self._store.views()

    @cached_property
    def points(self) -> Floats:
        """(n, 3): the points that images are matched to. A coarse map has none."""
        store = self._store
        if store.has("survey/points"):
            return store.array("survey/points")
        cells = [cell for cell in store.manifest.cells if cell.points]
        points = [store.array(f"{slice_path(c.name, None)}/offsets") + np.array(c.origin) for c in cells]
        return np.unique(np.vstack([np.empty((0, 3)), *points]), axis=0)  # A point may have several rows.

    @cached_property
    def surface(self) -> Surface | None:
        """The place as coloured triangles. None if the map was built without them."""
        return read_surface(self._store) if has_surface(self._store) else None

    @property
    def annotations(self) -> list[Annotation]:
        """The content as it is stored now. Edits are written at once, and a running server picks them up."""
        return self._annotations.read()

    def annotate(self, annotation: Annotation) -> None:
        """Add content."""
        self._annotations.add([annotation])

    def update_annotation(self, annotation: Annotation) -> None:
        """Replace the annotation that has the same id."""
        self._annotations.replace(annotation)

    def remove_annotation(self, annotation_id: str) -> None:
        """Remove an annotation. Removing one that is not there succeeds."""
        if not isinstance(annotation_id, str):
            raise InputError(f"a {type(annotation_id).__name__} is no annotation's id: give its `id`")
        if any(annotation.id == annotation_id for annotation in self.annotations):
            self._annotations.remove(annotation_id)

    def point_at(self, view: str, x: float, y: float) -> Floats:
        """The point of the scene that the view of this name shows at a pixel."""
        from map_builder.placing.content import Placer

        spot = Placer(self.path).spot(f"{view}:{x:f},{y:f}", None, None)
        assert spot is not None
        return spot.position

    def info(self) -> dict[str, Any]:
        """Verify every file, and return what `anchorslam map info --json` prints."""
        from map_builder.checking.info import MapInfo

        return MapInfo(self.path).facts()


def annotate(
    map: StrPath,
    *,
    pixel: str | None = None,
    at: ArrayLike | None = None,
    geo: ArrayLike | None = None,
    label: str = "",
    quad: ArrayLike | None = None,
    model: StrPath | None = None,
    wireframe: bool = False,
    scale: float = 1.0,
    colour: int = 0xFFC400,
    progress: OnProgress = None,
) -> list[Annotation]:
    """Add a label, a rectangle or a model's file to a map, and return the annotations that this made.

    The place is a `pixel` as "VIEW:X,Y", a point `at` in the map's frame, or a latitude and longitude `geo`.
    `quad` is a width and a height.
    """
    from map_builder.placing.content import Placer

    placer = Placer(Path(map), reporter(progress))
    spot = placer.spot(pixel, _numbers(at, "at", 3), _numbers(geo, "geo"))
    made = placer.make(spot, label, _numbers(quad, "quad", 2), path_or_none(model), wireframe, scale, colour)
    placer.file.add(made)
    return made


def open_map(path: StrPath, *, progress: OnProgress = None) -> Map:
    """Open a map, to read its views, points and surface, and to edit its annotations."""
    return Map(path, progress)


def _numbers(given: ArrayLike | None, name: str, count: int | None = None) -> list[float] | None:
    if given is None:
        return None
    numbers = [float(number) for number in np.ravel(given)]
    if count and len(numbers) != count:
        raise InputError(f"`{name}` has {len(numbers)} numbers: give {count}")
    return numbers
