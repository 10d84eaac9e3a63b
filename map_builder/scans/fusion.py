"""Making a reconstruction metric: poses and points are optimized on images and scans together."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from map_builder.scans.reading import ScanSet
from map_builder.scans.surfaces import CONTACT_CAUCHY_SIGMAS, Contacts, Surface, contact_term
from slam_core.arrays import Floats, Ints, unit
from slam_core.errors import MapError
from slam_core.estimation.bundle import Bundle
from slam_core.estimation.reprojection import Tracks, Views
from slam_core.estimation.terms import Unknowns
from slam_core.geometry.transforms import Rigid, Similarity, rotate
from slam_core.maps.reconstruction import Reconstruction
from slam_core.runtime.progress import Progress
from slam_core.settings import Settings
from slam_io.recordings.recording import working_pixel

_SCAN_NEIGHBOURS = (1, 2, 4)  # Each scan is registered to those this far ahead,
_POINTS_PER_PAIR = 300  # by at most this many points,
_ITERATIONS = 4  # in this many iterations a round.
_ZOOMS = np.geomspace(0.75, 1.33, 21)  # Tried for a depth camera's focal length, over the colour camera's.


class ScanSettings(Settings):
    """Lengths are shares of the scans' median range, so that they suit a desk and a street."""

    voxel_of_range: float = 0.02
    """Scans are thinned to one point a voxel. Smaller keeps finer surfaces, and is slower and noisier."""
    sigma_of_range: float = 0.01
    """Of a point's distance from a scanned surface. Less trusts the scans more, against the images."""
    reaches_voxels: tuple[float, ...] = (4.0, 2.0, 1.5)
    """How far a point may be from its surface, round by round. More forgives a worse first scale."""
    same_direction_rad: float = 0.02
    """A scan's range is compared with a map point's if they are this close in direction."""
    max_scale_spread: float = 0.15
    """If 30% of those log ratios are further from their median, the scans are refused as miscalibrated."""
    odometry_tolerance_share: float = 0.03
    """Lidar odometry gives the first scale if it is this close to the scale from those ratios."""


def fuse_scans(
    reconstruction: Reconstruction, scans: ScanSet, settings: ScanSettings, progress: Progress
) -> Reconstruction:
    """Scale the reconstruction to metres, and adjust its poses and points on images and scans together."""
    numbers = {view.name: number for number, view in enumerate(reconstruction.views)}
    clouds = {
        numbers[scan.frame]: scan.points
        for scan in scans.scans
        if scan.frame in numbers and len(scan.points) > 100
    }
    if len(clouds) < 2:
        raise MapError(
            f"only {len(clouds)} scans belong to views that could be placed: "
            "record more slowly, with more overlap"
        )
    if scans.guessed_focal:
        zoom = min(_ZOOMS, key=lambda zoom: _range_ratio(reconstruction, _zoomed(clouds, zoom), settings)[1])
        clouds = _zoomed(clouds, zoom)
        progress.note(
            "no --scan-calibration: "
            f"the depth camera's focal length was fitted as {zoom:.2f} times the colour camera's"
        )
    range_m = float(np.median([np.median(np.linalg.norm(cloud, axis=1)) for cloud in clouds.values()]))
    reconstruction = reconstruction.moved(Similarity(_first_scale(reconstruction, clouds, range_m, settings)))
    surfaces = {view: Surface(cloud, settings.voxel_of_range * range_m) for view, cloud in clouds.items()}
    for reach in progress.over(settings.reaches_voxels, "Fusing scans"):
        reach_m = reach * settings.voxel_of_range * range_m
        reconstruction = _adjusted(reconstruction, surfaces, reach_m, settings.sigma_of_range * range_m)
    return reconstruction


def _zoomed(clouds: dict[int, Floats], zoom: float) -> dict[int, Floats]:
    return {view: cloud / (zoom, zoom, 1) for view, cloud in clouds.items()}


def _adjusted(
    reconstruction: Reconstruction, surfaces: dict[int, Surface], reach_m: float, sigma_m: float
) -> Reconstruction:
    """One bundle adjustment in which the scans measure the points' depths, and must meet each other."""
    seen = reconstruction.observations
    views = Views.of(*reconstruction.poses)
    sigmas = np.array([working_pixel(view.camera) for view in reconstruction.views])[seen.views]
    tracks = Tracks.of(seen.points, seen.views, reconstruction.observed_rays(), sigmas)
    for view, surface in surfaces.items():
        numbers = seen.points[seen.views == view]
        in_view = (reconstruction.points[numbers] - views.centres[view]) @ views.rotations[view]
        rows, inverse_depths, prior_sigmas = _scanned_depths(in_view, surface, reach_m, sigma_m)
        better = prior_sigmas < tracks.prior_sigmas[numbers[rows]]  # A point takes its best scan as its host.
        chosen = numbers[rows[better]]
        tracks.hosts[chosen] = view
        tracks.priors[chosen], tracks.prior_sigmas[chosen] = inverse_depths[better], prior_sigmas[better]
    between = contact_term(_contacts(views, surfaces, reach_m), sigma_m)
    start = Unknowns(views.rotations, views.centres, views.hosted(tracks.hosts, reconstruction.points))
    x = Bundle.of_poses(len(views.centres), tracks, [between]).solve(start, _ITERATIONS)
    moved = [
        replace(view, world_from_camera=Rigid(*pose))
        for view, *pose in zip(reconstruction.views, x.rotations, x.centres, strict=True)
    ]
    points = Views.of(x.rotations, x.centres).positions(tracks.hosts, x.points)
    return replace(
        reconstruction, views=moved, points=np.where(x.points[:, 2:] > 0, points, reconstruction.points)
    )


def _scanned_depths(
    in_view: Floats, surface: Surface, reach_m: float, sigma_m: float
) -> tuple[Ints, Floats, Floats]:
    """Where the rays to some points meet a scan's surface: the points' rows, inverse depths and sigmas.

    A point far from the surface gets the wider sigma that a Cauchy loss would give it.
    """
    rows, nearest = surface.nearest(in_view, reach_m)
    across = surface.across[nearest] / sigma_m
    by_stretch = rotate(across, in_view[rows])
    gaps = rotate(across, surface.points[nearest] - in_view[rows])
    information = (by_stretch**2).sum(axis=1) + 1e-12
    stretches = 1 + np.clip((by_stretch * gaps).sum(axis=1) / information, -0.5, 0.5)
    information /= 1 + (gaps**2).sum(axis=1) / CONTACT_CAUCHY_SIGMAS**2
    inverse_depths = 1 / (stretches * in_view[rows, 2])
    return rows, inverse_depths, inverse_depths / np.sqrt(information)


def _first_scale(
    reconstruction: Reconstruction, clouds: dict[int, Floats], range_m: float, settings: ScanSettings
) -> float:
    """Metres per unit: from lidar odometry, unless it is missing or the ratio of ranges contradicts it."""
    by_range, spread = _range_ratio(reconstruction, clouds, settings)
    steps_m = _scan_steps_m(list(clouds.values()), range_m, settings)
    if steps_m is not None:
        steps = np.linalg.norm(np.diff(reconstruction.poses[1][list(clouds)], axis=0), axis=1)
        by_odometry = float(np.median(steps_m / (steps + 1e-12)))
        if spread == np.inf or abs(by_odometry / by_range - 1) < settings.odometry_tolerance_share:
            return by_odometry
    if spread > settings.max_scale_spread:
        remedy = "" if steps_m is not None else ". Scans that the camera does not see need the 'lidar' extra"
        raise MapError(
            "the scans' ranges do not agree with the images: "
            f"check --scan-calibration, and their times{remedy}"
        )
    return by_range


def _scan_steps_m(clouds: list[Floats], range_m: float, settings: ScanSettings) -> Floats | None:
    """How far the scanner moved from scan to scan, by KISS-ICP. None if that is not installed."""
    try:
        from kiss_icp.config import KISSConfig
        from kiss_icp.kiss_icp import KissICP
    except ImportError:
        return None
    config = KISSConfig()
    config.data.deskew = False
    config.data.max_range = 10 * range_m
    config.mapping.voxel_size = 2 * settings.voxel_of_range * range_m
    config.adaptive_threshold.initial_threshold = 0.1 * range_m
    config.adaptive_threshold.min_motion_th = 0.01 * range_m
    odometry = KissICP(config)
    steps_m = []
    for cloud in clouds:
        odometry.register_frame(cloud, np.empty(0))
        steps_m.append(np.linalg.norm(odometry.last_delta[:3, 3]))
    return np.array(steps_m[1:])


def _range_ratio(
    reconstruction: Reconstruction, clouds: dict[int, Floats], settings: ScanSettings
) -> tuple[float, float]:
    """Scan range over map range, along the same directions: its median, and its relative spread."""
    ratios = []
    seen = reconstruction.observations
    for view, cloud in list(clouds.items())[:: len(clouds) // 12 + 1]:
        camera_from_world = reconstruction.views[view].world_from_camera.inverse()
        own = camera_from_world.apply(reconstruction.points[seen.points[seen.views == view]])
        gaps, rows = KDTree(unit(cloud), balanced_tree=False).query(unit(own))
        log_ratios = np.log(np.linalg.norm(cloud[rows], axis=1) / np.linalg.norm(own, axis=1))
        ratios += log_ratios[gaps < settings.same_direction_rad].tolist()
    if len(ratios) < 50:
        return 1.0, np.inf
    return float(np.exp(np.median(ratios))), float(np.percentile(np.abs(ratios - np.median(ratios)), 70))


def _contacts(views: Views, surfaces: dict[int, Surface], reach_m: float) -> Contacts:
    """The contacts between scans that are close in time."""
    scanned = list(surfaces)
    found = []
    for step in _SCAN_NEIGHBOURS:
        for target, source in zip(scanned, scanned[step:], strict=False):
            surface = surfaces[target]
            points = surfaces[source].points
            points = points[:: len(points) // _POINTS_PER_PAIR + 1]
            in_world = points @ views.rotations[source].T + views.centres[source]
            rows, nearest = surface.nearest(
                (in_world - views.centres[target]) @ views.rotations[target], reach_m
            )
            targets, sources = np.full(len(rows), target), np.full(len(rows), source)
            found.append(
                Contacts(targets, surface.points[nearest], surface.across[nearest], sources, points[rows])
            )
    return Contacts.join(found)
