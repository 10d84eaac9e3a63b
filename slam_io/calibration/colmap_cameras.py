"""COLMAP's camera models, whose pixel centres are at +0.5, to ours and back."""

from collections.abc import Callable, Sequence
from functools import lru_cache

from slam_core.errors import InputError
from slam_core.geometry.camera import Camera, Lens
from slam_io.calibration import lens_models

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
# Those that one of ours is fitted to. name: (focal lengths, other parameters, model)
_FITTED: dict[str, tuple[int, int, Callable[..., lens_models.Model]]] = {
    "FOV": (2, 1, lens_models.field_of_view),
    "THIN_PRISM_FISHEYE": (2, 8, lens_models.thin_prism_fisheye),
    "SIMPLE_DIVISION": (1, 1, lens_models.division),
    "DIVISION": (2, 1, lens_models.division),
    "EUCM": (2, 2, lens_models.extended_unified),
}
COLMAP_PIXEL_OFFSET = 0.5


def from_colmap(model: str, width: int, height: int, params: Sequence[float]) -> Camera:
    """Our camera for one of COLMAP's. A model that we lack is replaced by the closest that we have."""
    return _from_colmap(model, width, height, tuple(map(float, params)))


@lru_cache(maxsize=64)  # A client sends the same camera with every picture, and a fit takes milliseconds.
def _from_colmap(model: str, width: int, height: int, params: tuple[float, ...]) -> Camera:
    if (name := model.upper()) not in _MODELS and name not in _FITTED:
        raise InputError(
            f"the camera model {model[:40]!r} is not supported: use one of {', '.join([*_MODELS, *_FITTED])}"
        )
    focals, others = (_MODELS.get(name) or _FITTED[name])[:2]
    if len(params) != (expected := focals + 2 + others):
        raise InputError(f"the camera model {model} takes {expected} parameters, not {len(params)}")
    cx, cy = (value - COLMAP_PIXEL_OFFSET for value in params[focals : focals + 2])
    pinhole, rest = (params[0], params[focals - 1], cx, cy), params[focals + 2 :]
    if name in _FITTED:
        return lens_models.fitted_camera(name, (width, height), pinhole, _FITTED[name][2](*rest))
    return Camera(width, height, *pinhole, rest, _MODELS[name][2])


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
