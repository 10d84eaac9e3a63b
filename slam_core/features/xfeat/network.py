"""XFeat's forward pass in NumPy (Potje et al. 2024, section 3).

Feature maps are (height, width, channels), so that a convolution is one matrix product. The
keypoint head is left out, as the extractor has more exact keypoints of its own.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import expit

from slam_core.arrays import Floats, Image
from slam_core.features.xfeat.weights import Weights

CELL = 8
"""The side in pixels of the square that one descriptor stands for."""
SIDE_MULTIPLE = 32
"""The network halves its input five times, so an image's sides must be multiples of this."""

_NORM_EPSILON = 1e-5  # PyTorch's default, which the network was trained with.
_BAND_BYTES = 2**19  # Patches are gathered a band of rows at a time, to stay in the processor's cache.
_PRODUCT_WIDTH = 32  # A matrix product with fewer output columns is mostly overhead.
_STRIDES = {
    "block1": (1, 2, 1, 2),
    "block2": (1, 1),
    "block3": (2, 1, 1),
    "block4": (2, 1, 1),
    "block5": (2, 1, 1, 1),
    "block_fusion": (1, 1, 1),
    "heatmap_head": (1, 1, 1),
}


@dataclass(frozen=True, eq=False)
class DenseOutput:
    descriptors: Floats
    """(rows, columns, 64), one for each cell."""
    reliability: Floats
    """(rows, columns): how likely a cell's descriptor is to match."""


class Network:
    def __init__(self, weights: Weights) -> None:
        self._skip = _Convolution.named(weights, "skip1.1", 1)
        self._blocks = {
            block: [_Convolution.named(weights, f"{block}.{n}", stride) for n, stride in enumerate(strides)]
            for block, strides in _STRIDES.items()
        }

    def __call__(self, grey: Image) -> DenseOutput:
        """Run the network on an image whose sides are multiples of 32."""
        mean, sigma = (float(value[0, 0]) for value in cv2.meanStdDev(grey))
        image = (grey.astype(np.float32) - mean) / float(np.sqrt(sigma**2 + _NORM_EPSILON))
        pooled = cv2.resize(image, None, fx=0.25, fy=0.25, interpolation=cv2.INTER_AREA)
        quarter = self._run("block1", image[..., None]) + self._skip(pooled[..., None])
        eighth = self._run("block3", self._run("block2", quarter))
        sixteenth = self._run("block4", eighth)
        thirty_second = self._run("block5", sixteenth)
        size = eighth.shape[1::-1]
        fused = self._run(
            "block_fusion", eighth + cv2.resize(sixteenth, size) + cv2.resize(thirty_second, size)
        )
        return DenseOutput(fused, expit(self._run("heatmap_head", fused)[..., 0]))

    def _run(self, block: str, maps: Floats) -> Floats:
        for layer in self._blocks[block]:
            maps = layer(maps)
        return maps


@dataclass(frozen=True, eq=False)
class _Convolution:
    kernel: Floats
    """(side, side, inputs, outputs)."""
    bias: Floats
    stride: int
    rectified: bool

    @staticmethod
    def named(weights: Weights, name: str, stride: int) -> _Convolution:
        """A plain convolution, or one with batch normalization, which is folded in, and a ReLU."""
        if rectified := f"{name}.weight" not in weights:
            gains = 1 / np.sqrt(weights[f"{name}.layer.1.running_var"] + _NORM_EPSILON)
            kernel = weights[f"{name}.layer.0.weight"] * gains[:, None, None, None]
            bias = -gains * weights[f"{name}.layer.1.running_mean"]
        else:
            kernel = weights[f"{name}.weight"]
            bias = weights[f"{name}.bias"]
        return _Convolution(np.ascontiguousarray(kernel.transpose(2, 3, 1, 0)), bias, stride, rectified)

    def __call__(self, maps: Floats) -> Floats:
        side, _, inputs, outputs = self.kernel.shape
        group, kernel = self._grouped
        if side > 1:
            maps = cv2.copyMakeBorder(maps, 1, 1, 1, 1, cv2.BORDER_CONSTANT).reshape(
                len(maps) + 2, -1, inputs
            )
        patches = sliding_window_view(maps, kernel.shape[:3])[:: self.stride, :: group * self.stride]
        matrix = kernel.reshape(-1, group * outputs)
        result = np.empty((len(patches), patches.shape[1] * group, outputs), np.float32)
        biases = np.tile(self.bias, (result.shape[1], 1))
        rows = _BAND_BYTES // patches[0].nbytes + 1
        for top in range(0, len(result), rows):
            gathered = patches[top : top + rows].reshape(-1, len(matrix))
            band = result[top : top + rows]
            np.matmul(gathered, matrix, out=band.reshape(len(gathered), -1))
            band += biases
            if self.rectified:
                np.maximum(band, 0, out=band)
        return result

    @cached_property
    def _grouped(self) -> tuple[int, Floats]:
        """A number of neighbouring pixels, and the banded kernel that computes them all at once.

        The first layers have so few channels that a product for each single pixel would be mostly overhead.
        """
        side, _, inputs, outputs = self.kernel.shape
        group = max(_PRODUCT_WIDTH // outputs, 1) if side > 1 else 1
        banded = np.zeros((side, side + (group - 1) * self.stride, inputs, group, outputs), np.float32)
        for pixel in range(group):
            banded[:, pixel * self.stride : pixel * self.stride + side, :, pixel] = self.kernel
        return group, banded
