"""What is known about the errors of a camera's given intrinsics: priors, evidence from images, and both.

With m the ray that the given camera computes for a pixel, the true ray under a correction is
    d / (1 + distortion |d|^2),  where  d = (I - S) (m - centre) / exp(zoom).
This is the division model (Fitzgibbon 2001), whose one coefficient covers wide lenses too. S is upper
triangular: to first order, a rolling shutter stretches and shears the picture of a camera that turns.

A prior is a mixture of Gaussians. Its narrow components say what is usual, and its wide ones let evidence
overrule a calibration without being dragged towards it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from slam_core.arrays import Floats
from slam_core.estimation.absolute_pose import Correspondences
from slam_core.geometry.camera import Camera

ZOOM, DISTORTION, CENTRE, SHUTTER = 0, 1, slice(2, 4), slice(4, 7)
PARAMETERS = 7
SAME_FOCAL = 0.02
"""Focal lengths that differ by less than this share count as one. Autofocus changes them by as much."""
_Matches = TypeVar("_Matches", bound=Correspondences)
_MIN_DIVISOR = 0.2  # Keeps a ray finite under a distortion that RANSAC's outliers suggested.


@dataclass(frozen=True, eq=False)
class Correction:
    """A Gaussian estimate of the parameters. The default says that the given camera is exact."""

    mean: Floats = field(default_factory=lambda: np.zeros(PARAMETERS))
    covariance: Floats = field(default_factory=lambda: np.zeros((PARAMETERS, PARAMETERS)))

    @staticmethod
    def of_lens(zoom: float, distortion: float = 0.0, centre: Sequence[float] = (0.0, 0.0)) -> Correction:
        return Correction(np.array([zoom, distortion, *centre, 0, 0, 0]))

    @staticmethod
    def zoomed(focal_factor: float) -> Correction:
        return Correction.of_lens(math.log(focal_factor))

    @staticmethod
    def between(given: Camera, true: Camera) -> Correction:
        """The correction that best turns a pinhole camera's rays into another's, for the same pixels."""
        centre = given.rays(np.array([[true.cx, true.cy]]))[0]
        pixels = np.linspace(0.1, 0.9, 8)[:, None] * (true.width, true.height)
        radii = np.linalg.norm(given.rays(pixels) - centre, axis=1)
        ratios = radii / np.linalg.norm(true.rays(pixels), axis=1)
        slope, factor = np.polyfit(radii**2, ratios, 1)
        return Correction.of_lens(math.log(factor), slope * factor, centre)

    @staticmethod
    def within(zoom: float, distortion: float = 0.0, centre: float = 0.0, shutter: float = 0.0) -> Correction:
        """No correction, with these standard deviations."""
        return Correction(covariance=np.diag(np.square([zoom, distortion, *[centre] * 2, *[shutter] * 3])))

    @property
    def focal_factor(self) -> float:
        """The true focal length over the given one."""
        return math.exp(self.mean[ZOOM])

    @property
    def focal_sigma(self) -> float:
        """As a share of the focal length."""
        return math.sqrt(max(self.covariance[ZOOM, ZOOM], 0))

    @property
    def is_significant(self) -> bool:
        """Whether the focal length differs from the given one by over two sigmas, and by enough to matter."""
        return abs(float(self.mean[ZOOM])) > max(SAME_FOCAL, 2 * self.focal_sigma)

    def widened(self, by: Correction) -> Correction:
        return Correction(self.mean, self.covariance + by.covariance)

    def without_shutter(self) -> Correction:
        return Correction(self.mean * (np.arange(PARAMETERS) < SHUTTER.start), self.covariance)

    def rays(self, given: Floats) -> Floats:
        """The true rays, from those that the given camera computed."""
        distorted, gains = self._distorted(given)
        return np.asarray(distorted * gains[:, None])

    def given(self, rays: Floats) -> Floats:
        """The inverse of `rays`."""
        roots = np.sqrt(np.maximum(1 - 4 * self.mean[DISTORTION] * np.einsum("ij,ij->i", rays, rays), 0))
        return np.asarray(
            (2 * rays / (1 + roots[:, None])) @ np.linalg.inv(self._affine).T + self.mean[CENTRE]
        )

    def applied(self, matches: _Matches) -> _Matches:
        """The matches with their true rays, and the sigmas of those."""
        if not self.mean.any():
            return matches
        distorted, gains = self._distorted(matches.rays)
        sigmas = matches.sigmas * gains**2 / self.focal_factor
        return replace(matches, rays=distorted * gains[:, None], sigmas=sigmas)

    def jacobians(self, given: Floats) -> Floats:
        """The derivatives (n, 2, 7) of `rays` by the parameters."""
        distorted, gains = self._distorted(given)
        rays = distorted * gains[:, None]
        outer = rays[:, :, None] * rays[:, None]
        by_distorted = gains[:, None, None] * np.eye(2) - 2 * self.mean[DISTORTION] * outer
        jacobians = np.empty((len(given), 2, PARAMETERS))
        jacobians[..., ZOOM] = -(by_distorted * distorted[:, None]).sum(axis=2)
        jacobians[..., DISTORTION] = -rays * (rays * distorted).sum(axis=1, keepdims=True)
        jacobians[..., CENTRE] = -by_distorted @ self._affine
        offsets = (given - self.mean[CENTRE]) / self.focal_factor
        jacobians[..., SHUTTER] = -by_distorted[..., [0, 0, 1]] * offsets[:, None, [0, 1, 1]]
        return jacobians

    @cached_property
    def _affine(self) -> Floats:
        across, shear, down = self.mean[SHUTTER]
        return np.asarray(np.array([[1 - across, -shear], [0, 1 - down]]) / self.focal_factor)

    def _distorted(self, given: Floats) -> tuple[Floats, Floats]:
        """The rays d of the module's equation, and the factors that undistort them."""
        distorted = (given - self.mean[CENTRE]) @ self._affine.T
        divisors = 1 + self.mean[DISTORTION] * np.einsum("ij,ij->i", distorted, distorted)
        return distorted, 1 / np.maximum(divisors, _MIN_DIVISOR)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """What images say about a correction c, whatever their poses: exp(vector . c - c' information c / 2).

    The likelihoods of images from one camera at one setting add up.
    """

    information: Floats = field(default_factory=lambda: np.zeros((PARAMETERS, PARAMETERS)))
    vector: Floats = field(default_factory=lambda: np.zeros(PARAMETERS))

    def __add__(self, other: Likelihood) -> Likelihood:
        return Likelihood(self.information + other.information, self.vector + other.vector)

    def __sub__(self, other: Likelihood) -> Likelihood:
        return Likelihood(self.information - other.information, self.vector - other.vector)

    def blurred(self, by: Correction) -> Likelihood:
        """The likelihood if the images also share an error with that covariance."""
        shrinking = np.eye(PARAMETERS) + self.information @ by.covariance
        return Likelihood(
            np.linalg.solve(shrinking, self.information), np.linalg.solve(shrinking, self.vector)
        )


@dataclass(frozen=True, eq=False)
class IntrinsicsPrior:
    """A mixture of Gaussians over the correction. A posterior is one too."""

    weights: Floats
    means: Floats
    covariances: Floats

    @staticmethod
    def of(*components: tuple[float, Correction]) -> IntrinsicsPrior:
        weights = np.array([weight for weight, _ in components])
        means = np.array([each.mean for _, each in components])
        return IntrinsicsPrior(
            weights / weights.sum(), means, np.array([each.covariance for _, each in components])
        )

    @staticmethod
    def mixed(parts: Sequence[tuple[float, IntrinsicsPrior]]) -> IntrinsicsPrior:
        """Each of several priors with its probability."""
        weights = np.concatenate([weight * prior.weights for weight, prior in parts])
        means = np.concatenate([prior.means for _, prior in parts])
        return IntrinsicsPrior(
            weights / weights.sum(), means, np.concatenate([prior.covariances for _, prior in parts])
        )

    @property
    def summary(self) -> Correction:
        """The mode, with the whole mixture's spread about it. Where two components vie, that spans both."""
        mean = self.mode.mean
        offsets = self.means - mean
        covariances = self.covariances + offsets[:, :, None] * offsets[:, None]
        return Correction(mean, np.einsum("k,kij->ij", self.weights, covariances))

    @property
    def mode(self) -> Correction:
        """The most probable component."""
        best = self.weights.argmax()
        return Correction(self.means[best], self.covariances[best])

    def widened(self, by: Correction) -> IntrinsicsPrior:
        return IntrinsicsPrior(self.weights, self.means, self.covariances + by.covariance)

    def only(self, parameter: int) -> IntrinsicsPrior:
        """This prior with all other parameters held at zero."""
        free = np.arange(PARAMETERS) == parameter
        return IntrinsicsPrior(self.weights, self.means * free, self.covariances * np.outer(free, free))

    def updated(self, likelihood: Likelihood) -> tuple[IntrinsicsPrior, float]:
        """The posterior, and the log of the marginal likelihood, which compares priors on one image."""
        information = likelihood.information
        shrinking = np.eye(PARAMETERS) + self.covariances @ information
        covariances = np.linalg.solve(shrinking, self.covariances)
        gradients = likelihood.vector - self.means @ information
        steps = np.einsum("kij,kj->ki", covariances, gradients)
        at_means = (self.means * (likelihood.vector + gradients)).sum(axis=1) / 2
        logs = at_means + ((steps * gradients).sum(axis=1) - np.linalg.slogdet(shrinking)[1]) / 2
        logs += np.log(np.maximum(self.weights, 1e-300))
        weights = np.exp(logs - logs.max())
        total = float(weights.sum())
        return IntrinsicsPrior(weights / total, self.means + steps, covariances), float(
            logs.max()
        ) + math.log(total)
