"""COLMAP's camera models, whose pixel centres are at +0.5, to ours and back."""

from collections.abc import Sequence

from slam_core.errors import InputError
from slam_core.geometry.camera import Camera, Lens

# name: (focal lengths, distortion coefficients, lens)
_MODELS: dict[str, tuple[int, int, Lens]] = {
    "SIMPLE_PINHOLE": (1, 0, "radtan"),
    "PINHOLE": (2, 0, "radtan"),
    "SIMPLE_RADIAL": (1, 1, "radtan"),
    "RADIAL": (1, 2, "radtan"),
    "OPENCV": (2, 4, "radtan"),
    "FULL_OPENCV": (2, 8, "radtan"),
    "SIMPLE_FISHEYE": (1, 0, "fisheye"),
    "FISHEYE": (2, 0, "fisheye"),
    "SIMPLE_RADIAL_FISHEYE": (1, 1, "fisheye"),
    "RADIAL_FISHEYE": (1, 2, "fisheye"),
    "OPENCV_FISHEYE": (2, 4, "fisheye"),
}
COLMAP_PIXEL_OFFSET = 0.5


def from_colmap(model: str, width: int, height: int, params: Sequence[float]) -> Camera:
    if model.upper() not in _MODELS:
        raise InputError(f"the camera model {model[:40]!r} is not supported: use one of {', '.join(_MODELS)}")
    focals, coefficients, lens = _MODELS[model.upper()]
    if len(params) != (expected := focals + 2 + coefficients):
        raise InputError(f"the camera model {model} takes {expected} parameters, not {len(params)}")
    values = [float(value) for value in params]
    cx, cy = (value - COLMAP_PIXEL_OFFSET for value in values[focals : focals + 2])
    return Camera(width, height, values[0], values[focals - 1], cx, cy, tuple(values[focals + 2 :]), lens)


def to_colmap(camera: Camera) -> tuple[str, list[float]]:
    """The model's name and its parameters."""
    pinhole = [camera.fx, camera.fy, camera.cx + COLMAP_PIXEL_OFFSET, camera.cy + COLMAP_PIXEL_OFFSET]
    coefficients = camera.coefficients.tolist()
    if camera.lens == "fisheye":
        return "OPENCV_FISHEYE", pinhole + coefficients
    if camera.is_pinhole:
        return "PINHOLE", pinhole
    if any(coefficients[4:]):
        return "FULL_OPENCV", pinhole + coefficients
    return "OPENCV", pinhole + coefficients[:4]
