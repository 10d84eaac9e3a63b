"""Running networks in ONNX form, among them a user's own for place recognition, such as NetVLAD."""

import os
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from slam_core.arrays import Floats, Image, unit
from slam_core.errors import InputError
from slam_core.storage.reading import require_file

_IMAGENET_MEAN = np.array([0.485, 0.456, 0.406])
_IMAGENET_SIGMA = np.array([0.229, 0.224, 0.225])
_DEFAULT_SIZE = (480, 640)
"""The height and width of the input, if the model leaves them open."""


def open_session(model: bytes) -> Any:
    """An ONNX Runtime session that works on the calling thread, and sends no telemetry."""
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime  # Only now, as it reads that variable when it is imported.

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    options.log_severity_level = 4  # Only fatal errors.
    return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])


class PlaceNetwork:
    """A network from one image (1, channels, height, width), normalized as for ImageNet, to one vector.

    Keyframes travel in grey, so maps are described in grey too.
    """

    def __init__(self, path: Path, content: bytes | None = None) -> None:
        """`content` is the file's bytes, if they have been read already."""
        if content is None:
            require_file(path, 2**31)
            content = path.read_bytes()
        try:
            self._session = open_session(content)
            (self._input,) = self._session.get_inputs()
            self._shape = [
                side if isinstance(side, int) else usual
                for side, usual in zip(self._input.shape, (1, 3, *_DEFAULT_SIZE), strict=True)
            ]
            self(np.zeros(_DEFAULT_SIZE, np.uint8))
        except Exception:  # Its errors share no base class.
            raise InputError(
                f"{path} is not a usable model: "
                "give one ONNX file with a single float input of shape (1, 3, height, width)"
            ) from None

    def __call__(self, grey: Image) -> Floats:
        _, channels, height, width = self._shape
        picture = cv2.resize(grey, (width, height), interpolation=cv2.INTER_AREA) / 255
        planes = (picture - _IMAGENET_MEAN[:channels, None, None]) / _IMAGENET_SIGMA[:channels, None, None]
        return unit(np.ravel(self._session.run(None, {self._input.name: planes[None].astype(np.float32)})[0]))
