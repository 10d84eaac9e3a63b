"""The cost of a rendering against an image: by colour and gradient magnitude, with the sky masked.

Each side is first brought to zero mean and unit spread over the pixels that the model covers,
which takes out the lighting. Differences are truncated, so that what the model lacks, such as a
parked van, costs a bounded amount.
"""

import math

import numpy as np

from slam_core.arrays import Floats, Image, Mask
from slam_core.runtime.jit import compiled

# Numba compiles these in as constants.
_TRUNCATION = 2.0  # The most that one pixel's squared difference counts, in variances.
_MIN_COVERED = 0.15  # A rendering in which the model covers less of the image counts as unrelated.
_GRADIENT_SHARE = 0.4  # The weight of the gradient's cost. Colour has the rest.
_UNRELATED = 1.0
"""The cost of two pictures that have nothing in common."""


@compiled
def costs(image: Image, renderings: Image, inverse_depths: Floats) -> Floats:
    """The cost of each rendering: 0 for the same picture, and about 1 for an unrelated one."""
    seen = _channels(image)
    results = np.full(len(renderings), _UNRELATED)
    for view in range(len(renderings)):
        shown = _channels(renderings[view])
        covered = inverse_depths[view] > 0
        share = covered.sum() / covered.size
        if share > _MIN_COVERED:
            colour = (
                _difference(seen[0], shown[0], covered)
                + _difference(seen[1], shown[1], covered)
                + _difference(seen[2], shown[2], covered)
            ) / 3
            cost = (1 - _GRADIENT_SHARE) * colour + _GRADIENT_SHARE * _difference(seen[3], shown[3], covered)
            # A view that shows little of the model can fit by chance, so it is believed less.
            results[view] = _UNRELATED + (cost - _UNRELATED) * min(1.0, 0.4 + share)
    return results


@compiled
def _channels(image: Image) -> Floats:
    """Blue, green, red and the gradient's magnitude."""
    height, width = image.shape[:2]
    planes = np.zeros((4, height, width), np.float32)
    for y in range(height):
        for x in range(width):
            planes[0, y, x], planes[1, y, x], planes[2, y, x] = image[y, x, 0], image[y, x, 1], image[y, x, 2]
    for y in range(1, height - 1):
        for x in range(1, width - 1):
            across = planes[1, y, x + 1] - planes[1, y, x - 1]
            down = planes[1, y + 1, x] - planes[1, y - 1, x]
            planes[3, y, x] = math.sqrt(math.sqrt(across * across + down * down))
    return planes


@compiled
def _difference(first: Floats, second: Floats, covered: Mask) -> float:
    """The mean truncated squared difference of two standardized channels, over the covered pixels."""
    a, b, mask = first.ravel(), second.ravel(), covered.ravel()
    count = sum_a = sum_b = squares_a = squares_b = total = np.float32(0)
    for k in range(len(a)):
        on = np.float32(mask[k])
        count, sum_a, sum_b = count + on, sum_a + on * a[k], sum_b + on * b[k]
        squares_a, squares_b = squares_a + on * a[k] * a[k], squares_b + on * b[k] * b[k]
    mean_a, mean_b = sum_a / count, sum_b / count
    spread_a = math.sqrt(max(float(squares_a / count - mean_a**2), 0.0))
    spread_b = math.sqrt(max(float(squares_b / count - mean_b**2), 0.0))
    if min(spread_a, spread_b) < 0.05:
        return _UNRELATED
    gain_a, gain_b = np.float32(1 / spread_a), np.float32(1 / spread_b)
    for k in range(len(a)):
        gap = (a[k] - mean_a) * gain_a - (b[k] - mean_b) * gain_b
        total += np.float32(mask[k]) * min(gap * gap, np.float32(_TRUNCATION))
    return float(total / count / 1.03)  # The mean of the truncated square, for independent normal values.
