"""Choosing a new map's frame from whatever the user has: control points, GPS, or one known distance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from map_builder.placing.control_points import ControlPoint, control_ties, read_control_points
from map_builder.placing.georegistration import GeoCorrespondences, georegister
from map_builder.reconstruction.view_features import ViewFeatures
from map_builder.scans.fusion import fuse_scans
from map_builder.scans.reading import ScanSet
from slam_core.arrays import Floats, unit
from slam_core.crs import Projection
from slam_core.errors import InputError, MapError
from slam_core.geodesy import Geodetic, Heights
from slam_core.geometry.transforms import Similarity
from slam_core.maps.manifest import Fit, WorldFrame
from slam_core.maps.picking import Pick, surface_at
from slam_core.maps.quality import Quality
from slam_core.maps.reconstruction import Reconstruction, estimate_up
from slam_core.readers.poses import read_trajectory
from slam_core.runtime.progress import Progress
from slam_core.trajectory import Trajectory

_CAMERAS_UP_SIGMA_DEG, _GRAVITY_SIGMA_DEG = 3.0, 0.5


@dataclass(frozen=True, eq=False)
class Georeferenced:
    """A reconstruction in its final frame."""

    reconstruction: Reconstruction
    frame: WorldFrame
    fit: Fit | None = None
    quality: Quality | None = None


@dataclass(frozen=True, eq=False)
class Georeferencing:
    """What the user gave to set a map's scale and its place on the Earth."""

    control_points: list[ControlPoint] = field(default_factory=list)
    distance: tuple[Pick, Pick, float] | None = None
    scans: ScanSet | None = None
    origin: Geodetic | None = None
    """Given poses are metres east, north and up from here."""
    gps: bool | None = None
    """Whether to use the frames' GPS. By default if they have it and nothing else places the map."""
    heights: Heights | None = None
    """What the given heights are above, where the files do not say."""
    height_offset_m: float | None = None
    """Added to the heights to make them ellipsoidal: the geoid's height here."""

    @property
    def needed_views(self) -> list[str]:
        picks = [pick for point in self.control_points for pick in point.picks]
        picks += self.distance[:2] if self.distance else ()
        return [pick.view for pick in picks] + [
            scan.frame for scan in (self.scans.scans if self.scans else [])
        ]

    def apply(
        self,
        reconstruction: Reconstruction,
        images: Sequence[ViewFeatures],
        metric: bool,
        heights: Heights,
        progress: Progress,
    ) -> Georeferenced:
        """Scale and place a reconstruction by the best evidence that there is."""
        by_name = {image.name: image for image in images}
        images = [by_name[view.name] for view in reconstruction.views]
        if self.scans and not metric:
            reconstruction, metric = fuse_scans(reconstruction, self.scans, progress), True
        if self.origin:
            return Georeferenced(reconstruction, self.earth_frame(self.origin, "unknown"))
        up, up_sigma_deg = _up(reconstruction, images)
        if self.control_points:
            return self._registered(
                reconstruction, control_ties(reconstruction, self.control_points), up, up_sigma_deg, "unknown"
            )
        if self.gps or (
            self.gps is None and not (metric or self.distance) and any(image.gps for image in images)
        ):
            try:
                return self._registered(
                    reconstruction, _gps_ties(reconstruction, images), up, up_sigma_deg, heights
                )
            except MapError as error:
                raise MapError(f"{error}. To build without GPS, give --no-exif-gps and no --gps") from None
        if self.distance:
            reconstruction = reconstruction.moved(Similarity(_scale(reconstruction, *self.distance)))
        elif not metric:
            progress.note(
                "the map's scale is arbitrary. --poses, --gps, --control-points, "
                "--scans or --distance would set it"
            )
        return Georeferenced(
            reconstruction, WorldFrame(metric=metric or self.distance is not None, up=up.tolist())
        )

    def _registered(
        self,
        reconstruction: Reconstruction,
        ties: GeoCorrespondences,
        up: Floats,
        up_sigma_deg: float,
        heights: Heights,
    ) -> Georeferenced:
        found = georegister(ties, up, up_sigma_deg, seed=0)
        heights = heights if np.isfinite(ties.positions[:, 2]).any() else "unknown"
        return Georeferenced(
            reconstruction.moved(found.enu_from_model), self.earth_frame(found.origin, heights), found.fit
        )

    def earth_frame(self, origin: Geodetic, heights: Heights) -> WorldFrame:
        heights = "ellipsoid" if self.height_offset_m is not None else self.heights or heights
        origin = replace(origin, height_m=origin.height_m + (self.height_offset_m or 0))
        return WorldFrame(metric=True, up=(0, 0, 1), origin=origin, heights=heights)


def _up(reconstruction: Reconstruction, images: Sequence[ViewFeatures]) -> tuple[Floats, float]:
    """The direction up and its sigma in degrees: from gravity, or else from how the camera was held."""
    pairs = zip(reconstruction.views, images, strict=True)
    ups = [
        view.world_from_camera.rotation @ image.prior.up_in_camera
        for view, image in pairs
        if image.prior.up_in_camera is not None
    ]
    # Gravity in another camera orientation than the pictures' would scatter as the camera turns.
    if (
        ups
        and np.linalg.norm(mean := np.mean(ups, axis=0)) > 0.995
        and unit(mean) @ estimate_up(reconstruction.views) > 0.7
    ):
        return unit(mean), _GRAVITY_SIGMA_DEG
    return estimate_up(reconstruction.views), _CAMERAS_UP_SIGMA_DEG


def _gps_ties(reconstruction: Reconstruction, images: Sequence[ViewFeatures]) -> GeoCorrespondences:
    fixes = [image.gps for image in images if image.gps]
    positions = [
        (fix.latitude_deg, fix.longitude_deg, np.nan if fix.height_m is None else fix.height_m)
        for fix in fixes
    ]
    centres = reconstruction.poses[1][[image.gps is not None for image in images]]
    return GeoCorrespondences(
        "GPS fixes", centres, np.array(positions), np.array([fix.accuracy_m for fix in fixes])
    )


def _scale(reconstruction: Reconstruction, first: Pick, second: Pick, metres: float) -> float:
    length = float(
        np.linalg.norm(surface_at(reconstruction, first)[0] - surface_at(reconstruction, second)[0])
    )
    if not (0 < metres < np.inf and length > 1e-3 * np.linalg.norm(reconstruction.points.std(axis=0))):
        raise InputError(
            f"--distance needs two different places and a positive length, not {metres:g} m: "
            "choose them further apart"
        )
    return metres / length


def read_georeferencing(
    poses: Path | None,
    control_points: Path | None,
    crs: str | None,
    distance: tuple[str, str, float] | None,
    gps: bool | None,
    heights: Heights | None,
    height_offset_m: float | None,
) -> tuple[Trajectory | None, Georeferencing]:
    """Read the given poses, if any, into the frame that the map will have, and what else places it."""
    if crs and not (poses or control_points or gps):
        raise InputError("--crs names the system of --poses, --control-points or --gps: give one of those")
    trajectory, origin = read_trajectory(poses) if poses else None, None
    if trajectory and crs and not (control_points or gps):
        origin, trajectory = Projection(crs).localized(trajectory)
    points = read_control_points(control_points, crs) if control_points else []
    known = (Pick.parse(distance[0]), Pick.parse(distance[1]), distance[2]) if distance else None
    return trajectory, Georeferencing(points, known, None, origin, gps, heights, height_offset_m)
