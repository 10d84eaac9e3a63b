"""The similarity that takes a reconstruction onto measured positions, and whether to believe it.

RANSAC over pairs finds the scale, heading and shift as seen from above. All seven parameters are
then fitted with a robust loss and a prior on the direction up. The prior settles the roll that a
walk along one street leaves open. The fit is made again without it, in three dimensions, and where that is
clearly better the positions overrule the prior.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

from map_builder.levelling.up import GRAVITY, Up
from map_builder.placing.settings import PlacingSettings
from slam_core.arrays import Floats, Mask
from slam_core.earth.geodesy import Geodetic
from slam_core.errors import MapError
from slam_core.estimation.alignment import align
from slam_core.geometry.transforms import Similarity, rotation_exp
from slam_core.maps.manifest import Fit
from slam_core.runtime.progress import SILENT, Progress

_MIN_POSITIONS = 3  # Two fit any map exactly.
_MIN_SPREAD = 0.1  # Of the positions' accuracy. A map that is fitted smaller than this has collapsed.
_RANSAC_SAMPLES = 300
_OPEN_UP_DEG = 30.0  # The sigma of an up that is left to the positions.
_MIN_VARIANCE_FACTOR = 0.25  # Positions that fit far better than they claim are trusted up to twice as much.


@dataclass(frozen=True, eq=False)
class GeoCorrespondences:
    """Points of the reconstruction, and where on Earth they were measured to be."""

    source: str
    in_model: Floats
    positions: Floats
    """Latitude, longitude and height, which may be NaN."""
    sigmas_m: Floats


@dataclass(frozen=True, eq=False)
class Georegistration:
    """A similarity onto east, north and up, and how well it fits."""

    origin: Geodetic
    enu_from_model: Similarity
    fit: Fit
    up: Up
    """In the reconstruction, after the fit."""
    scale_sigma: float
    """As a share of the scale."""
    heading_sigma_deg: float
    chi_square: float
    """Of all positions, each counting at most as one on the limit of being an outlier."""


def georegister(
    measured: GeoCorrespondences,
    up: Up,
    settings: PlacingSettings,
    progress: Progress = SILENT,
    scale_sigma: float = np.inf,
) -> Georegistration:
    """Fit a reconstruction to measured positions, and refuse a fit that is poor or leaves it open.

    A finite `scale_sigma` says that the reconstruction is in metres, to that share.
    """
    if len(measured.in_model) < _MIN_POSITIONS:
        raise MapError(
            f"only {len(measured.in_model)} {measured.source} fall on the map, "
            f"and {_MIN_POSITIONS} are needed: add more"
        )
    problem = _Problem(measured, up, scale_sigma, settings)
    found = problem.solve()
    if (np.abs(measured.positions[:, 1]) <= 90).all():
        swapped = replace(measured, positions=measured.positions[:, [1, 0, 2]])
        if _clearly_better(_Problem(swapped, up, scale_sigma, settings).solve().fit, found.fit, measured):
            raise MapError(
                f"the {measured.source} fit the map only as its mirror image: "
                "latitude and longitude seem swapped"
            )
    rival = _Problem(measured, problem.up_by_positions(), scale_sigma, settings).solve()
    if _overrules(rival, found, settings):
        angle_deg = up.angle_deg(rival.up.direction)
        apart = f"the {measured.source} put up {angle_deg:.0f}° from where {up.source} puts it"
        if up.source == GRAVITY:
            progress.note(f"{apart}. Gravity is followed: check their heights")
        else:
            progress.note(f"{apart}, and are followed")
            found = rival
    _require_good_fit(found, measured, settings)
    return found


def _overrules(rival: Georegistration, found: Georegistration, settings: PlacingSettings) -> bool:
    """Whether the fit with up left open is clearly better, and right side up."""
    positions = min(rival.fit.offered, settings.independent_positions)
    variance_factor = max(rival.chi_square / max(3 * positions - 7, 1), _MIN_VARIANCE_FACTOR)
    gain = (found.chi_square - rival.chi_square) / variance_factor
    return gain > settings.overruling_chi_square and found.up.angle_deg(rival.up.direction) < 120


def _clearly_better(rival: Fit, fit: Fit, measured: GeoCorrespondences) -> bool:
    """Whether the rival has a third of the residual with as many inliers, or 1.5 times the inliers."""
    closer = 3 * rival.median_m < fit.median_m - 0.2 * np.median(measured.sigmas_m)
    return bool((closer and rival.used >= fit.used) or rival.used > 1.5 * fit.used + 2)


def _require_good_fit(
    found: Georegistration, measured: GeoCorrespondences, settings: PlacingSettings
) -> None:
    fit = found.fit
    sigma_m = float(np.median(measured.sigmas_m))
    spread_m = float(np.linalg.norm(found.enu_from_model.apply(measured.in_model).std(axis=0)))
    if fit.used < max(_MIN_POSITIONS, settings.min_inlier_share * fit.offered) or fit.median_m > 2 * sigma_m:
        raise MapError(
            f"the map does not fit its {measured.source}: only {fit.in_words()}, for an accuracy of "
            f"{sigma_m:g} m. Check that they belong to this recording and are on its clock"
        )
    # One stale fix on every view fits exactly, with the map shrunk to a point.
    has_collapsed = spread_m < max(fit.median_m, _MIN_SPREAD * sigma_m)
    if has_collapsed or not found.heading_sigma_deg < settings.max_heading_sigma_deg:
        raise MapError(
            f"the {measured.source} spread over {2 * spread_m:.1f} m, "
            f"with residuals of {fit.median_m:.1f} m and an "
            f"accuracy of {sigma_m:g} m, which leaves heading and scale open: "
            "cover more ground, or use control points"
        )


class _Problem:
    """Fits the levelled, centred reconstruction to the positions, in metres east, north and up."""

    def __init__(
        self, measured: GeoCorrespondences, up: Up, scale_sigma: float, settings: PlacingSettings
    ) -> None:
        self._measured = measured
        self._up = up
        self._scale_sigma = scale_sigma
        self._settings = settings
        self._limits_m = settings.inlier_sigmas * measured.sigmas_m
        self._has_height = np.isfinite(measured.positions[:, 2])
        heights_m = measured.positions[self._has_height, 2]
        height_m = float(np.median(heights_m)) if len(heights_m) else 0.0
        middle = np.argsort(measured.positions[:, 0])[len(measured.positions) // 2]
        latitude_deg, longitude_deg = measured.positions[middle, :2].tolist()
        self._origin = Geodetic(latitude_deg, longitude_deg, height_m)
        self._targets = self._origin.to_enu(np.nan_to_num(measured.positions, nan=height_m))
        level = up.frame(metric=False).level_from_world
        tilts = np.array([level[1], -level[0]])  # How up moves in the model, for each of the two tilts.
        self._tilt_weights = np.linalg.cholesky(np.linalg.inv(tilts @ up.covariance @ tilts.T)).T
        self._level_from_model = Similarity(1.0, level, -level @ measured.in_model.mean(axis=0))
        self._level = self._level_from_model.apply(measured.in_model)

    def up_by_positions(self) -> Up:
        """A vague prior round the closed-form fit's up. On one line of positions it keeps its roll."""
        if not self._has_height.all():
            return Up.within(self._up.direction, _OPEN_UP_DEG, self._measured.source)
        size = np.linalg.norm(self._level.std(axis=0))
        nudges = 0.05 * np.array([[0, 0, 1], [0, 0, -1]])
        own = np.vstack([self._level, size * nudges])
        theirs = np.vstack(
            [self._targets, self._targets.mean(axis=0) + np.linalg.norm(self._targets.std(axis=0)) * nudges]
        )
        direction = (align(own, theirs) @ self._level_from_model).rotation[2]
        return Up.within(direction, _OPEN_UP_DEG, self._measured.source)

    def solve(self) -> Georegistration:
        parameters, inliers = self._from_above()
        for _ in range(2):
            found = least_squares(self._residuals, parameters, x_scale="jac", args=(inliers,))
            parameters = found.x
            errors = np.linalg.norm(self._errors(parameters), axis=1)
            inliers = errors <= max(self._settings.inlier_sigmas, np.sort(errors)[1])
        covariance = np.linalg.pinv(found.jac.T @ found.jac)
        sigmas = np.sqrt(np.abs(np.diag(covariance)))
        offsets_m = self._offsets_m(parameters)
        misses_m = np.linalg.norm(offsets_m[inliers, :2], axis=1)
        heights_m = np.abs(offsets_m[inliers & self._has_height, 2])
        fit = Fit(
            source=self._measured.source,
            used=int(inliers.sum()),
            offered=len(inliers),
            median_m=float(np.median(misses_m)),
            max_m=float(misses_m.max()),
            sigma_m=float(np.linalg.norm(sigmas[4:6])),
            sigma_deg=float(np.degrees(np.linalg.norm(sigmas[1:4]))),
            median_height_m=float(np.median(heights_m)) if len(heights_m) else None,
        )
        enu_from_model = _similarity(parameters) @ self._level_from_model
        up_sigma_deg = float(np.degrees(np.sqrt(abs(np.linalg.eigvalsh(covariance[1:3, 1:3])[-1]))))
        source = self._up.source if 2 * up_sigma_deg > self._up.sigma_deg else f"the {fit.source}"
        up = Up.within(enu_from_model.rotation[2], up_sigma_deg, source)
        chi_square = self._weight(len(errors)) * (np.minimum(errors, self._settings.inlier_sigmas) ** 2).sum()
        heading_sigma_deg = float(np.degrees(sigmas[3]))
        return Georegistration(
            self._origin, enu_from_model, fit, up, float(sigmas[0]), heading_sigma_deg, chi_square
        )

    def _from_above(self) -> tuple[Floats, Mask]:
        """Find scale, heading and shift by RANSAC in the plane.

        As complex numbers, a similarity of the plane is `gain * z + shift`.
        """
        own = self._level[:, :2] @ (1, 1j)
        target = self._targets[:, :2] @ (1, 1j)
        rng = np.random.default_rng(0)
        first = rng.integers(len(own), size=_RANSAC_SAMPLES)
        second = (first + rng.integers(1, len(own), size=_RANSAC_SAMPLES)) % len(own)
        gains = (target[second] - target[first]) / (own[second] - own[first] + 1e-12) + 1e-9
        shifts = target[first] - gains * own[first]
        # Until the tilt is fitted, an error in it shifts points by a share of their height.
        slack_m = (
            3 * np.radians(min(self._up.sigma_deg, 5)) * np.abs(gains[:, None]) * np.ptp(self._level[:, 2])
        )
        misses = np.abs(gains[:, None] * own + shifts[:, None] - target) / (self._limits_m + slack_m)
        best = (np.minimum(misses, 1) ** 2).sum(axis=1).argmin()
        gain, shift = gains[best], shifts[best]
        start = [np.log(abs(gain)), 0, 0, np.angle(gain), shift.real, shift.imag, 0]
        return np.array(start), misses[best] < 1

    def _offsets_m(self, parameters: Floats) -> Floats:
        return np.asarray(_similarity(parameters).apply(self._level) - self._targets)

    def _errors(self, parameters: Floats) -> Floats:
        """The offsets in sigmas. A height that was not measured only keeps the fit regular."""
        errors = self._offsets_m(parameters) / self._measured.sigmas_m[:, None]
        errors[:, 2] *= np.where(self._has_height, 1 / self._settings.height_sigma_gain, 1e-3)
        return np.asarray(errors)

    def _weight(self, count: int) -> float:
        return min(1.0, self._settings.independent_positions / max(count, 1))

    def _residuals(self, parameters: Floats, inliers: Mask) -> Floats:
        """Under a soft L1 loss, but for the prior on up, which is either held or overruled."""
        errors = np.sqrt(self._weight(inliers.sum())) * self._errors(parameters)[inliers]
        errors = np.append(errors, parameters[0] / self._scale_sigma)
        softened = errors * np.sqrt(2 / (1 + np.sqrt(1 + errors**2)))
        return np.append(softened, self._tilt_weights @ parameters[1:3])


def _similarity(parameters: Floats) -> Similarity:
    """The similarity of these parameters: the scale's logarithm, two tilts, the heading and the shift."""
    rotation = rotation_exp(np.array([0, 0, parameters[3]])) @ rotation_exp(np.append(parameters[1:3], 0))
    return Similarity(float(np.exp(parameters[0])), rotation, parameters[4:])
