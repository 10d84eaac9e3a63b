"""Choosing a new map's frame from whatever the user has: control points, GPS, an IMU, or a known distance."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from map_builder.levelling.up import GRAVITY, Up, find_up
from map_builder.metric.distance import scale_by_distance
from map_builder.metric.measuring import Motion, measure_scale
from map_builder.placing.clock_offset import retimed
from map_builder.placing.control_points import ControlPoint, locate_control_points, read_control_points
from map_builder.placing.georegistration import GeoCorrespondences, georegister
from map_builder.placing.settings import PlacingSettings
from map_builder.scans.fusion import fuse_scans
from map_builder.scans.reading import ScanSet
from map_builder.views.features import ViewFeatures
from slam_core.arrays import Floats
from slam_core.earth.crs import Projection
from slam_core.earth.geodesy import Geodetic, Heights
from slam_core.earth.geoid import check_geoid, geoid_height_m, installed_geoid
from slam_core.errors import InputError, MapError
from slam_core.geometry.trajectory import Trajectory
from slam_core.geometry.transforms import Similarity
from slam_core.maps.manifest import Fit, Lineage, WorldFrame
from slam_core.maps.picking import Pick
from slam_core.maps.reconstruction import Reconstruction
from slam_core.runtime.progress import Progress
from slam_io.recordings.posed import poses_for_all
from slam_io.recordings.recording import Recording

_SURENESS = {"scale_sigma", "up_sigma_deg", "up_source"}
_GIVEN_SCALE_SIGMA = 0.01  # Of poses or scans that are given in metres.


@dataclass(frozen=True, eq=False)
class Georeferenced:
    """A reconstruction in its final frame."""

    reconstruction: Reconstruction
    frame: WorldFrame
    fit: Fit | None = None
    lineage: Lineage | None = None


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
    geoid: Path | None = None
    """A grid of the geoid's heights, for when there is no offset. By default an installed one."""
    up: Floats | None = None
    """The direction up in the frame of given poses, if their format defines it."""
    gps_may_fail: bool = False
    """Whether to go on if GPS cannot place the map. Set for a video's embedded GPS, used unasked."""
    gps_heights: Heights = "unknown"
    """What the recording says that its GPS heights are above. `heights` overrides it."""
    metric: bool = False
    """Whether the reconstruction is in metres already, because its poses were given so."""
    motions: Sequence[Motion] = ()
    """What the recordings' IMUs or devices measured, for the scale and up."""
    settings: PlacingSettings = PlacingSettings()

    @property
    def needed_views(self) -> list[str]:
        """The frames that must become views, as a control point, the distance or a scan refers to them."""
        picks = [pick for point in self.control_points for pick in point.picks]
        picks += self.distance[:2] if self.distance else ()
        scans = self.scans.scans if self.scans else []
        return [pick.view for pick in picks] + [scan.frame for scan in scans]

    def apply(
        self, reconstruction: Reconstruction, images: Sequence[ViewFeatures], progress: Progress
    ) -> Georeferenced:
        """Scale and place a reconstruction by the best evidence that there is."""
        by_name = {image.name: image for image in images}
        images = [by_name[view.name] for view in reconstruction.views]
        if self.scans:
            reconstruction = fuse_scans(reconstruction, self.scans, self.settings.scans, progress)
        if self.origin:
            return Georeferenced(reconstruction, self.earth_frame(self.origin, "unknown", progress))
        reconstruction, frame, up = self._scaled_and_levelled(reconstruction, images, progress)

        def registered(measured: GeoCorrespondences, heights: Heights) -> Georeferenced:
            found = georegister(measured, up, self.settings, progress, frame.scale_sigma or np.inf)
            scale = found.enu_from_model.scale
            _compare_scales(frame, scale, found.scale_sigma, f"the {measured.source}", progress)
            heights = heights if np.isfinite(measured.positions[:, 2]).any() else "unknown"
            sureness = found.up.frame(True, found.scale_sigma).model_dump(include=_SURENESS)
            placed = self.earth_frame(found.origin, heights, progress).model_copy(update=sureness)
            return Georeferenced(reconstruction.moved(found.enu_from_model), placed, found.fit)

        if points := self.control_points:
            return registered(locate_control_points(reconstruction, points, self.settings), points[0].heights)
        has_gps = any(image.gps for image in images)
        if self.gps or (self.gps is None and has_gps and not (self.metric or self.scans or self.distance)):
            try:
                fixes = _gps_fixes(
                    reconstruction, images, up.direction, frame.metric, self.settings, progress
                )
                return registered(fixes, self.gps_heights)
            except MapError as error:
                if not self.gps_may_fail:
                    raise MapError(
                        f"{error}. To build without GPS, give --no-exif-gps and no --gps"
                    ) from None
                progress.note(f"the map is not placed on the Earth, as {error}")
        if self.distance:
            scale, sigma = scale_by_distance(reconstruction, *self.distance)
            _compare_scales(frame, scale, sigma, "--distance", progress)
            return Georeferenced(reconstruction.moved(Similarity(scale)), up.frame(True, sigma))
        if not (frame.metric or self.motions):
            progress.note(
                "the map's scale is arbitrary. --imu, --poses, --gps, --control-points, "
                "--scans or --distance would set it"
            )
        return Georeferenced(reconstruction, frame)

    def _scaled_and_levelled(
        self, reconstruction: Reconstruction, images: Sequence[ViewFeatures], progress: Progress
    ) -> tuple[Reconstruction, WorldFrame, Up]:
        """The reconstruction in metres if its sensors allow, with the frame that it then has, and its up."""
        metric = self.metric or self.scans is not None
        sensed = None if self.up is not None else measure_scale(reconstruction, self.motions, progress)
        if sensed is None:
            up = find_up(reconstruction, images, self.up, self.settings.levelling)
            return reconstruction, up.frame(metric), up
        up = Up.within(sensed.up, sensed.up_sigma_deg, GRAVITY)
        if metric or sensed.scale is None:
            return reconstruction, up.frame(metric), up
        return reconstruction.moved(Similarity(sensed.scale)), up.frame(True, sensed.scale_sigma), up

    def earth_frame(self, origin: Geodetic, heights: Heights, progress: Progress) -> WorldFrame:
        """The frame round an origin. Its heights become ellipsoidal if an offset or a geoid grid allows."""
        heights = self.heights or heights
        offset_m = self.height_offset_m
        above_sea = heights == "sea level" or (heights == "unknown" and self.geoid)
        if offset_m is None and above_sea and (grid := self.geoid or installed_geoid()):
            offset_m = geoid_height_m(grid, origin.latitude_deg, origin.longitude_deg)
            progress.note(f"heights above sea level are made ellipsoidal by {offset_m:+.2f} m, from {grid}")
        elif self.geoid:
            progress.note(f"{self.geoid} is not needed, as the heights are ellipsoidal already")
        if offset_m is not None:
            origin = replace(origin, height_m=origin.height_m + offset_m)
            heights = "ellipsoid"
        return WorldFrame(metric=True, up=(0, 0, 1), origin=origin, heights=heights)


def _compare_scales(frame: WorldFrame, scale: float, sigma: float, source: str, progress: Progress) -> None:
    """Tell the user if a reconstruction that was in metres is rescaled by more than both can be off."""
    if frame.metric and abs(np.log(scale)) > 3 * np.hypot(sigma, frame.scale_sigma or _GIVEN_SCALE_SIGMA):
        progress.note(
            f"what was 1 m by the poses or the sensors is {scale:.3g} m by {source}, "
            "and the map follows that: check both"
        )


def _gps_fixes(
    reconstruction: Reconstruction,
    images: Sequence[ViewFeatures],
    up: Floats,
    metric: bool,
    settings: PlacingSettings,
    progress: Progress,
) -> GeoCorrespondences:
    """The views' centres and their fixes, once the motion has checked the clock of the fixes' log."""
    centres = reconstruction.poses[1][[image.gps is not None for image in images]]
    fixes = retimed(centres, [image.gps for image in images if image.gps], up, metric, settings, progress)
    positions = [
        (fix.latitude_deg, fix.longitude_deg, np.nan if fix.height_m is None else fix.height_m)
        for fix in fixes
    ]
    sigmas_m = np.array([fix.accuracy_m for fix in fixes])
    return GeoCorrespondences("GPS fixes", centres, np.array(positions), sigmas_m)


def read_georeferencing(
    given: Georeferencing,
    recordings: Sequence[Recording],
    poses: Path | Trajectory | None,
    control_points: Path | None,
    crs: str | None,
    progress: Progress,
) -> tuple[Trajectory | None, Georeferencing]:
    """Read the given poses, if any, into the frame that the map will have, and the control points."""
    if crs and not (poses or control_points or given.gps):
        raise InputError("--crs names the system of --poses, --control-points or --gps: give one of those")
    if given.geoid:
        if given.height_offset_m is not None:
            raise InputError("--geoid and --height-offset each make heights ellipsoidal: give one of them")
        check_geoid(given.geoid)
    trajectory = poses_for_all(poses, recordings, progress) if poses else None
    if trajectory and crs and not (control_points or given.gps):
        origin, trajectory = (projection := Projection(crs)).localized(trajectory)
        given = replace(given, origin=origin, heights=given.heights or projection.heights)
    points = read_control_points(control_points, crs, recordings, progress) if control_points else []
    return trajectory, replace(given, control_points=points)
