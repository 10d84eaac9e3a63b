"""XFeat's forward pass (Potje et al. 2024, section 3), as a graph that ONNX Runtime runs.

The graph is made from the authors' weights when they are loaded. The keypoint head is left out, as the
extractor has more exact keypoints of its own.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from slam_core.arrays import Floats, Image
from slam_core.features.network import open_session
from slam_core.features.xfeat.onnx_graph import Graph
from slam_core.features.xfeat.weights import Weights

CELL = 8
"""The side in pixels of the square that one descriptor stands for."""
SIDE_MULTIPLE = 32
"""The network halves its input five times, so an image's sides must be multiples of this."""

_NORM_EPSILON = 1e-5  # PyTorch's default, which the network was trained with.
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
    """Safe to share between threads."""

    def __init__(self, weights: Weights) -> None:
        self._session = open_session(onnx_model(weights))
        self._input = self._session.get_inputs()[0].name

    def __call__(self, grey: Image) -> DenseOutput:
        """Run the network on an image whose sides are multiples of 32."""
        descriptors, reliability = self._session.run(None, {self._input: normalized(grey)})
        return DenseOutput(descriptors[0], reliability[0, 0])


def normalized(grey: Image) -> Floats:
    """The network's input (1, 1, height, width), with zero mean and unit variance."""
    mean, sigma = (float(value[0, 0]) for value in cv2.meanStdDev(grey))
    return (grey[None, None].astype(np.float32) - mean) / float(np.sqrt(sigma**2 + _NORM_EPSILON))


def onnx_model(weights: Weights) -> bytes:
    graph = Graph()

    def block(name: str, maps: str) -> str:
        for number, stride in enumerate(_STRIDES[name]):
            maps = _layer(graph, weights, f"{name}.{number}", maps, stride)
        return maps

    def enlarged(maps: str, factor: int) -> str:
        return graph.node("Resize", maps, "", graph.constant(np.array([1, 1, factor, factor])), mode="linear")

    image = graph.input(1, 1, "height", "width")
    pooled = graph.node("AveragePool", image, kernel_shape=(4, 4), strides=(4, 4))
    quarter = graph.node("Add", block("block1", image), _layer(graph, weights, "skip1.1", pooled, 1))
    eighth = block("block3", block("block2", quarter))
    sixteenth = block("block4", eighth)
    thirty_second = block("block5", sixteenth)
    coarse = graph.node("Add", enlarged(sixteenth, 2), enlarged(thirty_second, 4))
    fused = block("block_fusion", graph.node("Add", eighth, coarse))
    descriptors = graph.node("Transpose", fused, perm=(0, 2, 3, 1))
    return graph.model(descriptors, graph.node("Sigmoid", block("heatmap_head", fused)))


def _layer(graph: Graph, weights: Weights, name: str, maps: str, stride: int) -> str:
    """A plain convolution, or one with batch normalization, which is folded in, and a ReLU."""
    if is_plain := f"{name}.weight" in weights:
        kernel = weights[f"{name}.weight"]
        bias = weights[f"{name}.bias"]
    else:
        gains = 1 / np.sqrt(weights[f"{name}.layer.1.running_var"] + _NORM_EPSILON)
        kernel = weights[f"{name}.layer.0.weight"] * gains[:, None, None, None]
        bias = -gains * weights[f"{name}.layer.1.running_mean"]
    side = kernel.shape[-1]
    shape = {"kernel_shape": (side, side), "strides": (stride, stride), "pads": (side // 2,) * 4}
    maps = graph.node("Conv", maps, graph.constant(kernel), graph.constant(bias), **shape)
    return maps if is_plain else graph.node("Relu", maps)
