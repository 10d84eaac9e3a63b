"""Self-calibration of the shutter, the lens and the focal length while mapping.

Two small effects bend a monocular map far more than noise does. A rolling shutter reads the rows
one after another, so a moving camera sees each from another pose. And a calibration leaves some
distortion: 0.01 in k1 costs about a degree in a quarter turn. Both get one Gauss-Newton step of a
bundle adjustment, with all poses and points marginalized. A wrong focal length bends the map too far for
one step, and is solved for together with them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from slam_client.mapping.local_map import LocalMap
from slam_client.mapping.optimization.gauge import restore_size
from slam_client.mapping.optimization.structure import Structure
from slam_client.mapping.settings import MappingSettings
from slam_client.optics import Optics
from slam_core.arrays import Floats, Ints
from slam_core.estimation.bundle import Bundle
from slam_core.estimation.lenses import K1, K2, READOUT, ZOOM, Lenses, held_sigmas
from slam_core.estimation.reprojection import Tracks, Views
from slam_core.estimation.terms import Unknowns
from slam_core.settings import Settings

_LENS_COLUMNS = np.array([READOUT.start, READOUT.start + 1, K1, K2, ZOOM])
"""Where each of `Optics.parameters` is among the bundle adjustment's lens parameters."""
_FOCAL = 4  # The focal length's place in `Optics.parameters`.


class SelfCalibrationSettings(Settings):
    """Wider priors let the optics follow the images sooner, and follow their noise too."""

    readout_sigma_s: float = 0.02
    """The prior on the time that the shutter takes to cross the image's shorter side, as sensors do."""
    lengthwise_readout_sigma_s: float = 0.002
    """The same along the longer side. In a steady turn a wider one absorbs the skew, and mirrors the path."""
    distortion_sigma: float = 0.03
    """The prior on k1 and k2."""
    global_shutter_s: float = 0.004
    """A readout that is surely quicker than this is taken as a global shutter. No rolling one is so quick."""
    zoom_sigma: float = 0.1
    """The prior on one keyframe's relative focal length, while a change of lens is sought."""
    variance_inflation: float = 10.0
    """Observations of one point share their errors, so they say so many times less than they claim."""
    min_observations: int = 300
    """Of points of known depth in three keyframes or more. With fewer, the optics stay as they are."""
    iterations: int = 8
    """Of solving for the focal length. More converge from further off, and delay the snapshot."""


_SETTINGS = SelfCalibrationSettings()


def refine_optics(
    local_map: LocalMap, keyframe_ids: Ints, focal_sigma: float, settings: MappingSettings
) -> Optics:
    """The map's optics after one step. The focal length is kept if its estimate would be vague."""
    if (problem := LensProblem.of(local_map, keyframe_ids, focal_sigma)) is None:
        return local_map.optics
    step, sigmas = problem.step()
    if sigmas[_FOCAL] > max(settings.max_focal_sigma, abs(step[_FOCAL]) / 3):
        return refine_optics(local_map, keyframe_ids, 0.0, settings)
    refined = local_map.optics.stepped(step)
    sigma_s = float(np.linalg.norm(sigmas[:2]))
    if np.hypot(*refined.readout_s) + sigma_s < _SETTINGS.global_shutter_s:
        return Optics(refined.camera, readout_sigma_s=0.0, calibration_sigma_s=0.0)
    return Optics(refined.camera, refined.readout_s, calibration_sigma_s=sigma_s)


@dataclass(frozen=True, eq=False)
class LensProblem:
    """A bundle adjustment of the present lens, with the points of some keyframes and all who see them."""

    map: LocalMap
    keyframe_ids: Ints
    bundle: Bundle
    start: Unknowns
    is_free: Floats
    """For each of `Optics.parameters`, 1 if it may change and else 0."""

    @staticmethod
    def of(local_map: LocalMap, keyframe_ids: Ints, focal_sigma: float) -> LensProblem | None:
        """With the given camera as the prior. None if there are too few observations.

        `focal_sigma` is the relative sigma of the given focal length. If it is zero, the focal length is
        kept, and with it a calibrated distortion. A claim of no distortion is always refined.
        """
        structure = Structure.seen_by(local_map, keyframe_ids)
        used = local_map.points.mapped[structure.rows] & (np.bincount(structure.owners) >= 3)
        seen = structure.observations[used[structure.owners]]
        if len(seen) < _SETTINGS.min_observations:
            return None
        ids, numbers = np.unique(seen.keyframes, return_inverse=True)
        keyframes = local_map.keyframes.of(ids)
        owners = structure.owners[used[structure.owners]]
        tracks = Tracks.of(owners, numbers, seen.rays, seen.sigmas, seen.flows)
        positions = local_map.keyframes.positions(local_map.points[structure.rows[used]])
        points = Views.of(keyframes.rotations, keyframes.centres).hosted(tracks.hosts, positions)
        sigmas = _prior_sigmas(local_map, focal_sigma)
        lens_of = (ids < local_map.lens_since).astype(np.int64)
        lenses = _lenses(local_map, sigmas)
        bundle = Bundle(lens_of, np.arange(len(ids)), tracks, lenses=lenses, free_lenses=np.zeros(1, int))
        start = Unknowns(keyframes.rotations, keyframes.centres, points, lenses.parameters)
        return LensProblem(local_map, ids, bundle, start, np.sign(sigmas))

    def step(self) -> tuple[Floats, Floats]:
        """The Gauss-Newton step in `Optics.parameters`, and its sigmas."""
        step, covariance = self.bundle.lens_step(self.start)
        sigmas = np.sqrt(_SETTINGS.variance_inflation * np.abs(np.diag(covariance)))
        return self._in_optics(step), self._in_optics(sigmas)

    def focal_step(self) -> tuple[float, float]:
        """The step in the logarithm of the focal length, and its sigma."""
        step, sigmas = self.step()
        return float(step[_FOCAL]), float(sigmas[_FOCAL]) or np.inf

    def solve(self) -> None:
        """Adjust the optics, keyframes and points together, and store them. The map keeps origin and size."""
        local_map = self.map
        siblings = local_map.siblings(int(self.keyframe_ids[-1]))
        before = local_map.keyframes.of(siblings)
        bundle = replace(self.bundle, free_views=self.bundle.free_views[1:])
        solved = bundle.solve(self.start, _SETTINGS.iterations)
        rows = local_map.keyframes.rows(self.keyframe_ids)
        local_map.keyframes.rotations[rows] = solved.rotations
        local_map.keyframes.centres[rows] = solved.centres
        stepped = local_map.optics.stepped(self._in_optics(solved.lenses[0]))
        local_map.set_optics(replace(local_map.optics, camera=stepped.camera, readout_s=stepped.readout_s))
        if self.keyframe_ids[0] == siblings[0]:
            restore_size(local_map, before)
        Structure.seen_by(local_map, self.keyframe_ids).triangulate(_SETTINGS.iterations)

    def first_after_zoom(self) -> int:
        """The keyframe at which the focal length stepped, found by giving each keyframe its own."""
        count = len(self.keyframe_ids)
        lenses = Lenses(np.zeros((count, 6)), np.zeros((count, 6)), np.tile(held_sigmas(), (count, 1)))
        lenses.prior_sigmas[:, ZOOM] = _SETTINGS.zoom_sigma
        each = np.arange(count)
        bundle = replace(self.bundle, lens_of=each, free_views=each[1:], lenses=lenses, free_lenses=each)
        solved = bundle.solve(replace(self.start, lenses=lenses.parameters), 2 * _SETTINGS.iterations)
        return int(self.keyframe_ids[step_position(solved.lenses[:, ZOOM])])

    def _in_optics(self, lens: Floats) -> Floats:
        return np.asarray(self.is_free * lens[_LENS_COLUMNS] / _units(self.map))


def step_position(values: Floats) -> int:
    """The first index after the step that fits the values best, in the sense of least squares."""
    before = np.arange(1, len(values))
    excess = np.cumsum(values - values.mean())[:-1]
    return int(before[np.argmax(excess**2 / (before * (len(values) - before)))])


def _prior_sigmas(local_map: LocalMap, focal_sigma: float) -> Floats:
    """Of `Optics.parameters`. Zero holds one."""
    given = local_map.given
    is_overruled = focal_sigma > 0 and given.lens == "radtan"
    distortion_sigma = _SETTINGS.distortion_sigma if given.is_pinhole or is_overruled else 0.0
    sigmas = np.array([_SETTINGS.readout_sigma_s] * 2 + [distortion_sigma] * 2 + [focal_sigma])
    sigmas[0 if given.width >= given.height else 1] = _SETTINGS.lengthwise_readout_sigma_s
    return sigmas


def _lenses(local_map: LocalMap, prior_sigmas: Floats) -> Lenses:
    """Two rows: the correction to the present lens, and none for keyframes that had an earlier lens."""
    is_free = prior_sigmas > 0
    columns = _LENS_COLUMNS[is_free]
    priors = Optics(local_map.given).parameters - local_map.optics.parameters
    lenses = Lenses(np.zeros((2, 6)), np.zeros((2, 6)), np.tile(held_sigmas(), (2, 1)))
    units = _units(local_map)
    lenses.priors[0, columns] = (units * priors)[is_free]
    lenses.prior_sigmas[0, columns] = (units * prior_sigmas)[is_free] / np.sqrt(_SETTINGS.variance_inflation)
    return lenses


def _units(local_map: LocalMap) -> Floats:
    """The adjustment has the readout in seconds a ray, and the optics in seconds an image."""
    camera = local_map.optics.camera
    return np.array([camera.fx / camera.width, camera.fy / camera.height, 1, 1, 1])
