"""Making a reconstruction metric: poses and points are optimized on images and scans together."""

from __future__ import annotations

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
from slam_io.recordings.recording import working_pixel

_VOXEL_SHARE, _SIGMA_SHARE = 0.02, 0.01
"""Of the scans' typical range."""
_REACHES = (4.0, 2.0, 1.5)
"""In voxels, round by round."""
_SCAN_NEIGHBOURS = (1, 2, 4)
_POINTS_PER_PAIR = 300
_ITERATIONS = 4
_SAME_DIRECTION = 0.02
_MAX_SCALE_SPREAD = 0.15


def fuse_scans(reconstruction: Reconstruction, scans: ScanSet, progress: Progress) -> Reconstruction:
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
        zoom = min(
            np.geomspace(0.75, 1.33, 21),
            key=lambda zoom: _range_ratio(
                reconstruction, {v: c / (zoom, zoom, 1) for v, c in clouds.items()}
            )[1],
        )
        clouds = {view: cloud / (zoom, zoom, 1) for view, cloud in clouds.items()}
        progress.note(
            "no --scan-calibration: "
            f"the depth camera's focal length was fitted as {zoom:.2f} times the colour camera's"
        )
    range_m = float(np.median([np.median(np.linalg.norm(cloud, axis=1)) for cloud in clouds.values()]))
    reconstruction = reconstruction.moved(Similarity(_first_scale(reconstruction, clouds, range_m)))
    surfaces = {view: Surface(cloud, _VOXEL_SHARE * range_m) for view, cloud in clouds.items()}
    for reach in progress.over(_REACHES, "Fusing scans"):
        reach_m = reach * _VOXEL_SHARE * range_m
        reconstruction = _adjusted(reconstruction, surfaces, reach_m, _SIGMA_SHARE * range_m)
    return reconstruction


def _adjusted(
    reconstruction: Reconstruction, surfaces: dict[int, Surface], reach_m: float, sigma_m: float
) -> Reconstruction:
    """One bundle adjustment in which the scans measure the points' depths, and must meet each other."""
    seen, views = reconstruction.observations, Views.of(*reconstruction.poses)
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
    by_stretch, gaps = rotate(across, in_view[rows]), rotate(across, surface.points[nearest] - in_view[rows])
    information = (by_stretch**2).sum(axis=1) + 1e-12
    stretches = 1 + np.clip((by_stretch * gaps).sum(axis=1) / information, -0.5, 0.5)
    information /= 1 + (gaps**2).sum(axis=1) / CONTACT_CAUCHY_SIGMAS**2
    inverse_depths = 1 / (stretches * in_view[rows, 2])
    return rows, inverse_depths, inverse_depths / np.sqrt(information)


def _first_scale(reconstruction: Reconstruction, clouds: dict[int, Floats], range_m: float) -> float:
    """The first scale, from the scans' own odometry. Their ranges must bear it out where there are any."""
    by_range, spread = _range_ratio(reconstruction, clouds)
    steps_m = _scan_steps_m(list(clouds.values()), range_m)
    if steps_m is not None:
        by_odometry = float(
            np.median(
                steps_m
                / (np.linalg.norm(np.diff(reconstruction.poses[1][list(clouds)], axis=0), axis=1) + 1e-12)
            )
        )
        if spread == np.inf or abs(by_odometry / by_range - 1) < _SIGMA_SHARE * 3:
            return by_odometry
    if spread > _MAX_SCALE_SPREAD:
        remedy = "" if steps_m is not None else ". Scans that the camera does not see need the 'lidar' extra"
        raise MapError(
            "the scans' ranges do not agree with the images: "
            f"check --scan-calibration, and their times{remedy}"
        )
    return by_range


def _scan_steps_m(clouds: list[Floats], range_m: float) -> Floats | None:
    """How far the scanner moved from scan to scan, by KISS-ICP. None if that is not installed."""
    try:
        from kiss_icp.config import KISSConfig
        from kiss_icp.kiss_icp import KissICP
    except ImportError:
        return None
    config = KISSConfig()
    config.data.deskew = False
    config.data.max_range = 10 * range_m
    config.mapping.voxel_size = 2 * _VOXEL_SHARE * range_m
    config.adaptive_threshold.initial_threshold = 0.1 * range_m
    config.adaptive_threshold.min_motion_th = 0.01 * range_m
    odometry, steps_m = KissICP(config), []
    for cloud in clouds:
        odometry.register_frame(cloud, np.empty(0))
        steps_m.append(np.linalg.norm(odometry.last_delta[:3, 3]))
    return np.array(steps_m[1:])


def _range_ratio(reconstruction: Reconstruction, clouds: dict[int, Floats]) -> tuple[float, float]:
    """Scan range over map range, along the same directions: its median, and its relative spread."""
    ratios, seen = [], reconstruction.observations
    for view, cloud in list(clouds.items())[:: len(clouds) // 12 + 1]:
        own = (
            reconstruction.views[view]
            .world_from_camera.inverse()
            .apply(reconstruction.points[seen.points[seen.views == view]])
        )
        gaps, rows = KDTree(unit(cloud), balanced_tree=False).query(unit(own))
        log_ratios = np.log(np.linalg.norm(cloud[rows], axis=1) / np.linalg.norm(own, axis=1))
        ratios += log_ratios[gaps < _SAME_DIRECTION].tolist()
    if len(ratios) < 50:
        return 1.0, np.inf
    return float(np.exp(np.median(ratios))), float(np.percentile(np.abs(ratios - np.median(ratios)), 70))


def _contacts(views: Views, surfaces: dict[int, Surface], reach_m: float) -> Contacts:
    """The contacts between scans that are close in time."""
    scanned, found = list(surfaces), []
    for step in _SCAN_NEIGHBOURS:
        for target, source in zip(scanned, scanned[step:], strict=False):
            surface, points = surfaces[target], surfaces[source].points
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
