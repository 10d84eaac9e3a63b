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


@dataclass(frozen=True, eq=False)
class Patches(Table):
    """What to look for."""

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
    """How far the remaining difference could move the result."""


def find_patches(pyramids: Pyramids, patches: Patches, slot: int, guesses: Floats, levels: range) -> Found:
    """Search the image in `slot`, from level `levels[-1]` down to `levels[0]`."""
    pixels, warps, guesses = map(np.ascontiguousarray, (patches.pixels, patches.warps, guesses))
    found = _find(
        pyramids.pixels, pyramids.layout, patches.slots, pixels, warps, slot, guesses, levels[-1], levels[0]
    )
    return Found(found[:, :2], found[:, 2], found[:, 3])


def follow(pyramids: Pyramids, patches: Patches, slot: int, guesses: Floats, unsure: Mask) -> Found:
    """A search to half resolution: near the guesses, and then from the top for `unsure` ones that miss."""
    found = find_patches(pyramids, patches, slot, guesses, range(1, 3))
    if len(missed := (unsure & (found.scores < 0.9)).nonzero()[0]) == 0:
        return found
    again = find_patches(pyramids, patches[missed], slot, guesses[missed], range(1, LEVELS))
    better = again.scores > found.scores[missed]
    found.pixels[missed[better]], found.scores[missed[better]] = again.pixels[better], again.scores[better]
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
    found, image = np.zeros((len(slots), 4)), images[slot]
    rim, template, window = scratch()
    for i in range(len(slots)):
        warp, source = warps[i], images[slots[i]]
        # Whichever image shows the patch larger is read at a coarser level.
        area = abs(warp[0, 0] * warp[1, 1] - warp[0, 1] * warp[1, 0])
        octaves = math.floor(min(2.0, max(-2.0, 0.5 * math.log2(area + 1e-9))) + 0.5)
        finest = max(bottom, -octaves)
        x, y, score, sigma = guesses[i, 0], guesses[i, 1], 0.0, 0.0
        for level in range(max(top, finest), finest - 1, -1):
            own = min(level + octaves, LEVELS - 1)
            size, own_size, score = float(1 << level), float(1 << own), 0.0
            own_x, own_y = pixels[i, 0] / own_size + BORDER, pixels[i, 1] / own_size + BORDER
            if cut_patch(source, layout[own], own_x, own_y, warp, size / own_size, rim):
                differentiate(rim, template)
                tolerance = 0.04 if level == 0 else 0.15
                u, v, score, sigma = align_patch(
                    image, layout[level], x / size + BORDER, y / size + BORDER, tolerance, template, window
                )
                if score > 0.3:
                    x, y, sigma = (u - BORDER) * size, (v - BORDER) * size, sigma * size
        found[i, 0], found[i, 1], found[i, 2], found[i, 3] = x, y, score, sigma
    return found
