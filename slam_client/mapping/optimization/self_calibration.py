"""Self-calibration of the shutter, the lens and an unknown focal length while mapping.

Two small effects bend a monocular map far more than noise does. A rolling shutter reads the rows
one after another, so a moving camera sees each from another pose. And a calibration leaves some
distortion: 0.01 in k1 costs about a degree in a quarter turn. Both get one Gauss-Newton step of a
bundle adjustment, with all poses and points marginalized.
"""

import numpy as np

from slam_client.mapping.optimization.structure import Structure
from slam_client.optics import Optics
from slam_core.arrays import Floats, Mask
from slam_core.estimation.bundle import Bundle
from slam_core.estimation.lenses import K1, K2, READOUT, ZOOM, Lenses
from slam_core.estimation.reprojection import Tracks, Views
from slam_core.estimation.terms import Unknowns
from slam_core.geometry.camera import Camera
from slam_core.settings import Settings

_LENS_COLUMNS = np.array([READOUT.start, READOUT.start + 1, K1, K2, ZOOM])
"""Where each of `Optics.parameters` is among the bundle adjustment's lens parameters."""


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
    max_focal_step: float = 0.12
    """Relative. The map cannot follow a larger step in one adjustment."""
    max_focal_sigma: float = 0.02
    """Relative. A vaguer estimate would bend the live path, so it is used only if it is 3 sigmas off."""
    variance_inflation: float = 10.0
    """Observations of one point share their errors, so they say so many times less than they claim."""
    min_observations: int = 300
    """Of points of known depth in three keyframes or more. With fewer, the optics stay as they are."""


def refine_optics(
    structure: Structure,
    optics: Optics,
    given: Camera,
    focal_sigma: float = 0.0,
    settings: SelfCalibrationSettings = SelfCalibrationSettings(),
) -> Optics:
    """Improve the optics that the structure was built under, with the `given` camera as the prior.

    A calibrated distortion is kept, but a claim of none is refined. `focal_sigma` is the relative sigma of
    the given focal length. If it is zero, the focal length is kept.
    """
    sigmas = np.array([settings.readout_sigma_s] * 2 + [settings.distortion_sigma] * 2 + [focal_sigma])
    sigmas[0 if given.width >= given.height else 1] = settings.lengthwise_readout_sigma_s
    sigmas = sigmas[: 5 if focal_sigma else 4 if given.is_pinhole else 2]
    mapped = structure.map.points.mapped[structure.rows]
    used = mapped & (np.bincount(structure.owners) >= 3)
    if used[structure.owners].sum() < settings.min_observations:
        return optics
    priors = (Optics(given).parameters - optics.parameters)[: len(sigmas)]
    step, variances = _step(structure, used, priors, sigmas / np.sqrt(settings.variance_inflation))
    variances *= settings.variance_inflation
    if focal_sigma and variances[4] > max(settings.max_focal_sigma, abs(step[4]) / 3) ** 2:
        return refine_optics(structure, optics, given, 0.0, settings)
    refined = optics.stepped(step / max(1.0, np.abs(step[4:]).sum() / settings.max_focal_step))
    sigma_s = float(np.sqrt(variances[:2].sum()))
    if np.hypot(*refined.readout_s) + sigma_s < settings.global_shutter_s:
        return Optics(refined.camera, readout_sigma_s=0.0, calibration_sigma_s=0.0)
    return Optics(refined.camera, refined.readout_s, calibration_sigma_s=sigma_s)


def _step(structure: Structure, used: Mask, priors: Floats, prior_sigmas: Floats) -> tuple[Floats, Floats]:
    """The step in the first few `Optics.parameters`, and its variances, from the `used` points."""
    local_map, camera = structure.map, structure.map.optics.camera
    seen, owners = structure.observations[used[structure.owners]], structure.owners[used[structure.owners]]
    ids, numbers = np.unique(seen.keyframes, return_inverse=True)
    keyframes = local_map.keyframes.of(ids)
    tracks = Tracks.of(owners, numbers, seen.rays, seen.sigmas, seen.flows)
    positions = local_map.keyframes.positions(local_map.points[structure.rows[used]])
    points = Views.of(keyframes.rotations, keyframes.centres).hosted(tracks.hosts, positions)

    columns = _LENS_COLUMNS[: len(priors)]
    # The adjustment has the readout in seconds a ray, and the optics in seconds an image.
    units = np.array([camera.fx / camera.width, camera.fy / camera.height, 1, 1, 1])[: len(priors)]
    lenses = Lenses.held()
    lenses.priors[0, columns] = units * priors
    lenses.prior_sigmas[0, columns] = units * prior_sigmas
    lens_of = np.zeros(len(ids), np.int64)
    bundle = Bundle(lens_of, np.arange(len(ids)), tracks, lenses=lenses, free_lenses=lens_of[:1])
    step, covariance = bundle.lens_step(Unknowns(keyframes.rotations, keyframes.centres, points))
    return step[columns] / units, np.diag(covariance)[columns] / units**2
