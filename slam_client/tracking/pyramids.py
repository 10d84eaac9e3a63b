"""Image pyramids in one block of memory, where compiled code can reach any of them."""

import cv2
import numpy as np

from slam_core.arrays import Floats, Image

LEVELS = 5
BORDER = 10  # Pixels, so that a patch at a level's edge can be read without bounds checks.
_SHIFT_LEVEL = 3  # Phase correlation runs at an eighth of the size.


def shrink(image: Image, width: int, height: int) -> Image:
    """The image at the tracker's size: halved while it is twice as large, and then interpolated.

    Averaging areas by any other factor costs ten times as much, which is nearly as much as tracking.
    """
    while image.shape[1] >= 2 * width:
        image = cv2.resize(image, (image.shape[1] // 2, image.shape[0] // 2), interpolation=cv2.INTER_AREA)
    return image if image.shape == (height, width) else cv2.resize(image, (width, height))


class Pyramids:
    """Numbered slots, each holding the pyramid of one image. Every level has a mirrored border."""

    def __init__(self, width: int, height: int, slots: int) -> None:
        sizes = np.array([(-(-width // 2**level), -(-height // 2**level)) for level in range(LEVELS)])
        padded = sizes + 2 * BORDER
        lengths = padded.prod(axis=1)
        self.layout = np.column_stack([np.cumsum(lengths) - lengths, padded])
        """Per level: where it starts in a slot, and its width and height with the border."""
        self.pixels = np.empty((slots, lengths.sum()), np.uint8)  # Untouched slots take no memory.

    def fill(self, slot: int, image: Image) -> None:
        for level in range(LEVELS):
            image = cv2.pyrDown(image) if level else image
            cv2.copyMakeBorder(
                image, BORDER, BORDER, BORDER, BORDER, cv2.BORDER_REFLECT_101, self._padded(slot, level)
            )

    def copy(self, source: int, target: int) -> None:
        self.pixels[target] = self.pixels[source]

    def level(self, slot: int, level: int) -> Image:
        return self._padded(slot, level)[BORDER:-BORDER, BORDER:-BORDER]

    def shift_px(self, source: int, target: int) -> Floats:
        """How far the image as a whole has moved from one slot to another, by phase correlation."""
        before, after = (self.level(slot, _SHIFT_LEVEL).astype(np.float32) for slot in (source, target))
        window = np.sqrt(cv2.createHanningWindow(before.shape[::-1], cv2.CV_32F))
        shift = cv2.phaseCorrelate(before - before.mean(), after - after.mean(), window)[0]
        return np.nan_to_num(shift) * 2.0**_SHIFT_LEVEL

    def _padded(self, slot: int, level: int) -> Image:
        start, width, height = self.layout[level]
        return self.pixels[slot, start : start + width * height].reshape(height, width)
