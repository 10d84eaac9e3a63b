"""Finding small patches of one image in another, to a fraction of a pixel.

Lucas-Kanade runs coarse to fine. One routine both follows corners from frame to frame and aligns
them to the keyframe that first saw them, which is what stops drift.
"""

import math
from dataclasses import dataclass

import numpy as np

from slam_client.tracking.pyramids import BORDER, LEVELS, Pyramids
from slam_core.arrays import Floats, Image, Ints, Mask, Table
from slam_core.features.lucas_kanade import align_patch, cut_patch, differentiate, scratch
from slam_core.runtime.jit import compiled

_CONFIDENT_SCORE = 0.9  # A match that correlates this well is not searched for again from further away.
_USABLE_SCORE = 0.3  # A level's result is passed on to the next finer level only above this correlation.


@dataclass(frozen=True, eq=False)
class Patches(Table):
    """Patches to look for, each by the pyramid slot of its image and its centre there."""

    slots: Ints
    pixels: Floats
    warps: Floats
    """(n, 2, 2): from an offset in the image that is searched to one in the patch's own."""


@dataclass(frozen=True, eq=False)
class Found(Table):
    pixels: Floats
    scores: Floats
    """Normalized cross-correlation. 0 where the patch left the image."""
    sigmas_px: Floats
    """The position's standard deviation, if the remaining intensity difference is noise."""


def find_patches(pyramids: Pyramids, patches: Patches, slot: int, guesses: Floats, levels: range) -> Found:
    """Search the image in `slot`, from level `levels[-1]` down to `levels[0]`."""
    pixels, warps, guesses = map(np.ascontiguousarray, (patches.pixels, patches.warps, guesses))
    found = _find(
        pyramids.pixels, pyramids.layout, patches.slots, pixels, warps, slot, guesses, levels[-1], levels[0]
    )
    return Found(found[:, :2], found[:, 2], found[:, 3])


def follow(pyramids: Pyramids, patches: Patches, slot: int, guesses: Floats, unsure: Mask) -> Found:
    """Search pyramid levels 2 and 1. Patches marked `unsure` that match poorly are retried from level 4."""
    found = find_patches(pyramids, patches, slot, guesses, range(1, 3))
    if len(missed := (unsure & (found.scores < _CONFIDENT_SCORE)).nonzero()[0]) == 0:
        return found
    again = find_patches(pyramids, patches[missed], slot, guesses[missed], range(1, LEVELS))
    better = again.scores > found.scores[missed]
    found.pixels[missed[better]] = again.pixels[better]
    found.scores[missed[better]] = again.scores[better]
    return found


@compiled
def _find(
    images: Image,
    layout: Ints,
    slots: Ints,
    pixels: Floats,
    warps: Floats,
    slot: int,
    guesses: Floats,
    top: int,
    bottom: int,
) -> Floats:
    found = np.zeros((len(slots), 4))
    image = images[slot]
    rim, template, window = scratch()
    for i in range(len(slots)):
        warp = warps[i]
        source = images[slots[i]]
        # Whichever image shows the patch larger is read at a coarser level.
        area = abs(warp[0, 0] * warp[1, 1] - warp[0, 1] * warp[1, 0])
        octaves = math.floor(min(2.0, max(-2.0, 0.5 * math.log2(area + 1e-9))) + 0.5)
        finest = max(bottom, -octaves)
        x, y = guesses[i, 0], guesses[i, 1]
        score = sigma = 0.0
        for level in range(max(top, finest), finest - 1, -1):
            own = min(level + octaves, LEVELS - 1)
            size, own_size = float(1 << level), float(1 << own)
            score = 0.0
            own_x, own_y = pixels[i, 0] / own_size + BORDER, pixels[i, 1] / own_size + BORDER
            if cut_patch(source, layout[own], own_x, own_y, warp, size / own_size, rim):
                differentiate(rim, template)
                tolerance = 0.04 if level == 0 else 0.15
                u, v, score, sigma = align_patch(
                    image, layout[level], x / size + BORDER, y / size + BORDER, tolerance, template, window
                )
                if score > _USABLE_SCORE:
                    x, y = (u - BORDER) * size, (v - BORDER) * size
                    sigma *= size
        found[i, 0], found[i, 1], found[i, 2], found[i, 3] = x, y, score, sigma
    return found
