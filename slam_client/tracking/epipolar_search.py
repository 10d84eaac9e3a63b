"""Finding a new corner whose depth is far from its guess, by searching along its epipolar line.

With few frames a second, a near corner moves tens of pixels against the background, and a coarse pyramid
level shows only that background. Yet the near corners are the ones that carry position and scale.
"""

import numpy as np

from slam_client.tracking.landmarks import Landmarks
from slam_client.tracking.patches import find_patches
from slam_client.tracking.pyramids import Pyramids
from slam_client.tracking.settings import TrackingSettings
from slam_core.arrays import Floats, Ints, Mask
from slam_core.geometry.camera import Camera
from slam_core.geometry.rays import rays_to
from slam_core.geometry.transforms import Rigid

_SPACING_PX = 6.0  # Between trial depths. A patch at half size converges from half as far.
_PERFECT = 1.01  # Just above the best score, so that two nearly perfect matches count as equally good.
_MAX_ZOOM = 2.0  # Trial depths end where the camera would have halved or doubled its distance.


def search_epipolar_lines(
    landmarks: Landmarks,
    rows: Ints,
    pose: Rigid,
    camera: Camera,
    pyramids: Pyramids,
    slot: int,
    settings: TrackingSettings,
) -> tuple[Floats, Floats, Mask]:
    """Each landmark's best pixel and inverse depth, and whether that match is good and has no rival."""
    offsets = np.arange(0, settings.max_parallax_px, _SPACING_PX) / camera.focal_px
    inverse_depths = _trial_depths(landmarks, rows, pose, offsets)
    owners, trials = np.nonzero(np.isfinite(inverse_depths))
    tried = inverse_depths[owners, trials]
    guesses = camera.pixels(rays_to(landmarks.scaled_positions(rows[owners], tried, pose)))
    found = find_patches(pyramids, landmarks.patches(rows[owners], tried, pose), slot, guesses, range(1, 2))
    scores = np.zeros(inverse_depths.shape)
    scores[owners, trials] = found.scores * (np.linalg.norm(found.pixels - guesses, axis=1) < _SPACING_PX)
    pixels = np.zeros((*scores.shape, 2))
    pixels[owners, trials] = found.pixels
    best = np.arange(len(rows)), scores.argmax(axis=1)
    is_elsewhere = np.linalg.norm(pixels - pixels[best][:, None], axis=2) > _SPACING_PX / 2
    rival_scores = (scores * is_elsewhere).max(axis=1)
    is_distinct = _PERFECT - scores[best] < settings.epipolar_ratio * (_PERFECT - rival_scores)
    return pixels[best], inverse_depths[best], is_distinct & (scores[best] > settings.followed_score)


def _trial_depths(landmarks: Landmarks, rows: Ints, pose: Rigid, offsets: Floats) -> Floats:
    """(rows, offsets): the inverse depths that put each ray so far from that at infinity, or else NaN.

    A point lies along a + p b, so its ray is p |b_xy - ray_0 b_z| / (a_z + p b_z) from the ray at p = 0.
    """
    far = landmarks.scaled_positions(rows, np.zeros(len(rows)), pose)
    base = landmarks.scaled_positions(rows, np.ones(len(rows)), pose) - far
    rates = np.linalg.norm(base[:, :2] - rays_to(far) * base[:, 2:], axis=1, keepdims=True)
    inverse_depths = offsets * far[:, 2:] / np.maximum(rates - offsets * base[:, 2:], 1e-12)
    is_near_enough = inverse_depths * np.linalg.norm(base, axis=1, keepdims=True) < 1 - 1 / _MAX_ZOOM
    return np.where(is_near_enough & (far[:, 2:] > 0) & (rates > 0), inverse_depths, np.nan)
