"""What a map holds, and where it is weak."""

from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.patches import Rectangle

from map_builder.checking.path import weak_views
from map_builder.checking.settings import CheckSettings
from map_builder.checking.stored import examine_stored
from map_builder.checking.stretches import runs_of
from slam_core.errors import InputError
from slam_core.geometry.transforms import stack
from slam_core.maps.contents.cells import sample_points
from slam_core.maps.contents.patches import has_patches
from slam_core.maps.quality import Quality
from slam_core.maps.store import MapStore
from slam_core.reports.plots import BLUE, GREY, RED, from_above
from slam_core.storage.files import make_folder

_NAMED = 8  # Longer lists of views end in "and N more".


class MapInfo:
    """What `map info` prints and draws."""

    def __init__(self, folder: Path) -> None:
        self._store = store = MapStore(folder)
        store.verify()
        self._views = store.views()
        self._reconstruction = store.reconstruction() if store.has("survey/points") else None
        self._weak = np.zeros(len(self._views), bool)
        if self._reconstruction:
            self._weak = weak_views(self._reconstruction, CheckSettings())

    @cached_property
    def quality(self) -> Quality | None:
        """As the builder recorded it, or else as far as the stored observations tell."""
        stored = self._store.manifest.quality
        return examine_stored(self._reconstruction) if self._reconstruction and not stored else stored

    def facts(self) -> dict[str, Any]:
        manifest = self._store.manifest
        frame = manifest.frame
        reconstruction = self._reconstruction
        error_px = np.median(reconstruction.reprojection_errors_px()) if reconstruction else None
        return {
            "version": manifest.version,
            "kind": manifest.kind,
            "extractor": manifest.extractor,
            "learned_extractor": manifest.learned_extractor,
            "patches": has_patches(self._store),
            "points": manifest.points,
            "views": manifest.views,
            "cells": len(manifest.cells),
            "bytes": self._store.bytes,
            "metric": frame.metric,
            "georeferenced": frame.origin is not None,
            "origin": asdict(frame.origin) if frame.origin else None,
            "heights": frame.heights if frame.origin else None,
            "up": frame.up,
            **frame.model_dump(include={"up_sigma_deg", "up_source", "scale_sigma"}),
            "fit": manifest.fit.model_dump() if manifest.fit else None,
            "observations": len(reconstruction.observations) if reconstruction else None,
            "reprojection_error_px": None if error_px is None else round(float(error_px), 3),
            "weak_areas": self._weak_areas(),
            "unregistered": manifest.unregistered,
            **(self.quality.model_dump() if self.quality else dict.fromkeys(Quality.model_fields)),
        }

    def in_words(self) -> dict[str, object]:
        facts = self.facts()
        manifest = self._store.manifest
        weak = [
            area["first"] if area["views"] == 1 else f"{area['first']} to {area['last']}"
            for area in facts["weak_areas"]
        ]
        return {
            "kind": f"{facts['kind']}, format version {facts['version']}",
            "features": "SIFT and learned" if manifest.learned_extractor else "SIFT only",
            "holds bits of the pictures": "yes, as patches" if facts["patches"] else None,
            **{name: facts[name] for name in ("points", "views", "cells")},
            "size": f"{facts['bytes'] / 1e6:.2f} MB",
            "frame": manifest.frame.in_words(),
            "up": manifest.frame.up_in_words(),
            **({"fit": manifest.fit.in_words()} if manifest.fit else {}),
            "median reprojection error (px)": facts["reprojection_error_px"],
            "weak areas, with few points": _some(weak),
            "did not register": _some(facts["unregistered"]),
            **(self.quality.in_words(whole=True) if self.quality else {}),
        }

    def views(self) -> dict[str, str]:
        return {
            view.name: f"{view.camera.width}x{view.camera.height}, at {view.time_s:.3f} s"
            for view in self._views
        }

    def draw(self, path: Path | None) -> Path:
        """Draw the points, views and cells from above, and return the picture's path."""
        folder = self._store.folder.resolve()
        frame = self._store.manifest.frame
        path = path or folder.with_name(f"{folder.name}.coverage.png")
        if path.suffix.lower() not in (".png", ".svg", ".pdf", ".jpg"):
            raise InputError(f"{path} is not the name of a picture: end it in .png, .jpg, .svg or .pdf")
        figure = from_above(frame, sample_points(self._store, 30_000), {})
        axes = figure.axes[0]
        rotations, centres = stack([view.world_from_camera for view in self._views])
        places = frame.ground(centres)
        directions = frame.ground(rotations[:, :, 2])
        for chosen, colour, label in ((~self._weak, BLUE, "views"), (self._weak, RED, "weak views")):
            if chosen.any():
                axes.scatter(places[chosen, 0], places[chosen, 1], 8, colour, label=label)
                axes.quiver(*places[chosen].T, *directions[chosen].T, color=colour, width=0.0015, scale=35)
        for cell in self._store.manifest.cells:
            width, height = np.subtract(cell.high, cell.low)
            axes.add_patch(Rectangle(cell.low, width, height, fill=False, edgecolor=GREY, linestyle=":"))
        axes.legend(frameon=False)
        figure.savefig(make_folder(path.parent) / path.name, dpi=130)
        return path

    def _weak_areas(self) -> list[dict[str, Any]]:
        """Runs of consecutive views that see few points."""
        centres = [view.world_from_camera.translation for view in self._views]
        return [
            {
                "first": self._views[first].name,
                "last": self._views[last].name,
                "views": last - first + 1,
                "position": centres[(first + last + 1) // 2].round(2).tolist(),
            }
            for first, last in runs_of(self._weak)
        ]


def _some(names: list[str]) -> str | None:
    more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    return ", ".join(names[:_NAMED]) + more or None
