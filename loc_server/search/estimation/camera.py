"""A pose from matches when the camera is itself uncertain.

RANSAC samples the focal length from its prior, and solves P3P at each (Sattler, Sweeney and Pollefeys 2014).
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtr

from loc_server.search.matching.matches import Matches
from loc_server.search.pose import find_pose, independence
from loc_server.settings import CameraSettings, SearchSettings
from slam_core.arrays import Floats, Mask
from slam_core.estimation.absolute_pose import MIN_POINTS, Vertical, ransac_p3p, refine_pose
from slam_core.estimation.intrinsics import CENTRE, SAME_FOCAL, SHUTTER, ZOOM, Correction, IntrinsicsPrior
from slam_core.estimation.resection import Resection, resect
from slam_core.geometry.transforms import Rigid

_ZOOM_STEP = np.log(1.4)
_ZOOMS = _ZOOM_STEP * np.arange(-3, 7)
"""The log focal factors that RANSAC samples: 0.36 to 7.5. It doubles its threshold to cover the steps."""
_WIDE_PRIORS = [IntrinsicsPrior.of((1.0, Correction.within(1.0, *more))) for more in ((0.0, 0.0), (0.1, 0.2))]
"""Any focal length, and any lens. Under a narrow prior the matches that contradict it can stay outliers."""
NEAR_THRESHOLDS = 3.0
"""A match is near a pose if its reprojection error is under this many inlier thresholds."""


@dataclass(frozen=True, eq=False)
class CameraSolver:
    """Solves for the pose and the intrinsics of one image. Matches hold the rays of its given camera."""

    prior: IntrinsicsPrior
    threshold: float
    """The largest reprojection error of an inlier, in the given camera's normalized image coordinates."""
    limits: CameraSettings = field(default_factory=CameraSettings)

    def errors(self, matches: Matches, found: Resection) -> Floats:
        """The reprojection errors, in inlier thresholds."""
        correction = found.correction
        return correction.applied(matches).errors(found.pose) * (correction.focal_factor / self.threshold)

    def inliers(self, matches: Matches, found: Resection) -> Mask:
        return np.asarray(self.errors(matches, found) < 1)

    def start_at(self, pose: Rigid) -> Resection:
        """A pose with the most probable intrinsics, to refine from."""
        return Resection(pose, self.prior.mode)

    def refine(self, matches: Matches, start: Resection) -> Resection | None:
        """Refine the pose and the intrinsics on those matches that are near them."""
        near = matches[self.errors(matches, start) < 2 * NEAR_THRESHOLDS]
        weights = independence(start.correction.rays(near.rays))
        return resect(near, weights, start, self.prior, (NEAR_THRESHOLDS * self.threshold, self.threshold))

    def final(self, inliers: Matches, found: Resection) -> Resection:
        """The pose under the lens alone. The shutter is left out, as clients draw and track without ours."""
        lens = found.correction.without_shutter()
        gates = (NEAR_THRESHOLDS, 2, 1, 1)
        fit = refine_pose(lens.applied(inliers), found.pose, self.threshold / lens.focal_factor, gates)
        return replace(found, pose=fit.pose, correction=lens) if fit else found

    def estimate(
        self, matches: Matches, vertical: Vertical | None, settings: SearchSettings
    ) -> Resection | None:
        """The pose and intrinsics that most matches agree on, with no starting values."""
        if len(matches) < MIN_POINTS:
            return None
        best = None
        mode = self.prior.mode
        if mode.focal_sigma < self.limits.known_focal_sigma:
            best = self.with_intrinsics(matches, mode, vertical, settings)
        count = self._count(matches, best)
        is_conclusive = count >= self.limits.conclusive_share * len(matches)
        if best and is_conclusive and np.median(self.errors(matches, best)) < self.limits.tight_fit:
            return best
        if not is_conclusive:
            other = self._at_any_focal_length(matches, max(count, self.limits.chance_count), settings.seed)
            best = self._better(matches, best, other)
        if best and self._count(matches, best) >= settings.min_inliers and not matches.learned.any():
            for wide in _WIDE_PRIORS[: 1 if is_conclusive else 2]:
                best = self._better(matches, best, self._released(matches, best, wide))
            best = self._better(matches, best, self._unflipped(matches, best, settings))
        return best

    def _unflipped(
        self, matches: Matches, found: Resection | None, settings: SearchSettings
    ) -> Resection | None:
        """A pose for the same inliers with no crop and no shutter, if it has those.

        A plane in a narrow view fits two poses, tilted opposite ways. A crop or a shutter can make the wrong
        one fit as well as the right one.
        """
        if not (found and _is_odd(found.correction)):
            return None
        exact = replace(self, threshold=self.threshold / 2)
        plain = Correction.zoomed(found.correction.focal_factor)
        start = exact.with_intrinsics(matches[self.inliers(matches, found)], plain, None, settings)
        return self.refine(matches, start) if start else None

    def _released(self, matches: Matches, start: Resection | None, wide: IntrinsicsPrior) -> Resection | None:
        """Refine under a wide prior, and then under the real one. None if the camera hardly moves."""
        if start is None:
            return None
        free = start
        for _ in range(self.limits.max_releases):  # Each brings more matches within reach.
            count = self._count(matches, free)
            free = replace(self, prior=wide).refine(matches, free) or free
            if self._count(matches, free) <= self.limits.release_growth * count:
                break
        moved = np.abs(free.correction.mean - start.correction.mean)[: SHUTTER.start].max()
        return self.refine(matches, free) if moved > SAME_FOCAL else None

    def with_intrinsics(
        self, matches: Matches, correction: Correction, vertical: Vertical | None, settings: SearchSettings
    ) -> Resection | None:
        """The pose that most matches agree on, if the camera is as that correction says."""
        fit = find_pose(
            correction.applied(matches), self.threshold / correction.focal_factor, vertical, settings
        )
        return Resection(fit.pose, correction) if fit else None

    def _better(self, matches: Matches, *found: Resection | None) -> Resection | None:
        """The one with the best MSAC score. An improbable camera must earn its place, as it fits anything."""

        def score(each: Resection) -> float:
            gains = np.maximum(1 - self.errors(matches, each) ** 2, 0)
            surprise = each.surprise + self.limits.odd_surprise * _is_odd(each.correction)
            return float(gains.sum() * self.limits.per_surprise**surprise)

        return max(filter(None, found), key=score, default=None)

    def _at_any_focal_length(self, matches: Matches, to_beat: int, seed: int) -> Resection | None:
        """RANSAC at each focal length, the most probable first. None unless over `to_beat` matches fit."""
        sigmas = np.sqrt(self.prior.covariances[:, ZOOM, ZOOM]) + 1e-9
        offsets = _ZOOMS[:, None] - self.prior.means[:, ZOOM]
        masses = ndtr((offsets + _ZOOM_STEP / 2) / sigmas) - ndtr((offsets - _ZOOM_STEP / 2) / sigmas)
        from_mode = np.abs(self.prior.means[:, ZOOM] - self.prior.mode.mean[ZOOM])
        is_untried = np.maximum(sigmas, from_mode) >= self.limits.known_focal_sigma
        probabilities = masses @ (self.prior.weights * is_untried)
        best = None
        for row in np.argsort(-probabilities):
            if matches.learned.any() and probabilities[row] < self.limits.min_learned_probability:
                break
            correction = Correction.zoomed(float(np.exp(_ZOOMS[row])))
            iterations = int(
                np.clip(self.limits.iterations * probabilities[row], *self.limits.iteration_bounds)
            )
            threshold = 2 * self.threshold / correction.focal_factor
            start = Resection(
                ransac_p3p(correction.applied(matches), threshold, seed, iterations), correction
            )
            if (count := int((self.errors(matches, start) < 2).sum())) > to_beat:
                best = start
                to_beat = count
            if to_beat >= (1 + self.limits.conclusive_share) / 2 * len(matches):
                break
        return self.refine(matches, best) if best else None

    def _count(self, matches: Matches, found: Resection | None) -> int:
        return int(self.inliers(matches, found).sum()) if found else 0


def _is_odd(correction: Correction) -> bool:
    """Whether it moves the centre, or shears or stretches the picture, by more than a percent."""
    return bool(np.abs(correction.mean[CENTRE.start :]).max() > 0.01)
