"""Lens models that we do not have, converted to one that we do by fitting it over the picture.

A model here is a function from unit directions (n, 3) to the normalized image plane (n, 2).
"""

from collections.abc import Callable, Sequence

import numpy as np

from slam_core.arrays import Floats
from slam_core.errors import InputError
from slam_core.geometry.camera import Camera, Lens

Model = Callable[[Floats], Floats]

_MAX_ANGLE_DEG = 75.0  # As far off the axis as our cameras see.
_MAX_RMS = 0.5 / 1000  # The fit's error over the picture's diagonal: under a pixel at the working size.
_CLOSE_ENOUGH = _MAX_RMS / 20  # A fisheye fit this good saves trying the radial-tangential lens.


def fitted_camera(name: str, size: tuple[int, int], pinhole: Sequence[float], model: Model) -> Camera:
    """Our camera that best matches a model with these fx, fy, cx and cy. A poor match is refused."""
    with np.errstate(all="ignore"):
        directions, pixels = _samples(size, pinhole, model)
        if len(pixels) < 50:
            raise InputError(
                f"the parameters of the camera model {name} do not fit an image of {size[0]}x{size[1]}: "
                "check them"
            )
        best = _fit("fisheye", directions, pixels)
        if best[0] > _CLOSE_ENOUGH * np.hypot(*size):
            best = min(best, _fit("radtan", directions, pixels))
    rms_px, lens, (fx, fy, cx, cy, *distortion) = best
    if not rms_px <= _MAX_RMS * np.hypot(*size):
        raise InputError(
            f"the camera model {name} with these parameters is {rms_px:.1f} px from any lens that is "
            "supported: undistort the images, or calibrate with a radial-tangential or an equidistant lens"
        )
    return Camera(*size, fx, fy, cx, cy, tuple(distortion), lens)


def field_of_view(omega: float) -> Model:
    """The field-of-view model of Devernay and Faugeras 2001."""

    def model(directions: Floats) -> Floats:
        rays = _perspective(directions)
        radii = np.linalg.norm(rays, axis=1, keepdims=True)
        gains = np.arctan(2 * radii * np.tan(omega / 2)) / (omega * radii)
        return rays if abs(omega) < 1e-6 else rays * gains

    return model


def thin_prism_fisheye(
    k1: float, k2: float, p1: float, p2: float, k3: float, k4: float, *prism: float
) -> Model:
    """COLMAP's: the equidistant projection, and then radial, tangential and thin-prism terms."""

    def model(directions: Floats) -> Floats:
        points = _equidistant(directions)
        squares = (points**2).sum(axis=1, keepdims=True)
        return np.asarray(_brown(points, (k1, k2, k3, k4), p1, p2) + squares * prism)

    return model


def unified(xi: float, k1: float = 0, k2: float = 0, p1: float = 0, p2: float = 0) -> Model:
    """The unified model of Mei and Rives 2007, which is Kalibr's `omni`."""
    return lambda directions: _brown(directions[:, :2] / (directions[:, 2:] + xi), (k1, k2), p1, p2)


def extended_unified(alpha: float, beta: float) -> Model:
    """The extended unified model of Khomutenko et al. 2016."""

    def model(directions: Floats) -> Floats:
        across, ahead = directions[:, :2], directions[:, 2:]
        distances = np.sqrt(beta * (1 - ahead**2) + ahead**2)
        return np.asarray(across / (alpha * distances + (1 - alpha) * ahead))

    return model


def double_sphere(xi: float, alpha: float) -> Model:
    """The double sphere model of Usenko et al. 2018."""

    def model(directions: Floats) -> Floats:
        shifted = directions + (0, 0, xi)
        distances = np.linalg.norm(shifted, axis=1, keepdims=True)
        return np.asarray(shifted[:, :2] / (alpha * distances + (1 - alpha) * shifted[:, 2:]))

    return model


def division(k: float) -> Model:
    """The division model of Fitzgibbon 2001, where a ray is its point over 1 + k r²."""

    def model(directions: Floats) -> Floats:
        rays = _perspective(directions)
        return np.asarray(2 * rays / (1 + np.sqrt(1 - 4 * k * (rays**2).sum(axis=1, keepdims=True))))

    return model


def _perspective(directions: Floats) -> Floats:
    return np.asarray(directions[:, :2] / directions[:, 2:])


def _equidistant(directions: Floats) -> Floats:
    sines = np.linalg.norm(directions[:, :2], axis=1, keepdims=True)
    return np.asarray(directions[:, :2] * np.arctan2(sines, directions[:, 2:]) / sines)


def _brown(
    points: Floats, radial: Sequence[float], p1: float, p2: float, divisor: Sequence[float] = ()
) -> Floats:
    squares = (points**2).sum(axis=1, keepdims=True)
    gain = np.polyval([*radial[::-1], 1], squares) / np.polyval([*divisor[::-1], 1], squares)
    return np.asarray(points * (gain + 2 * (points @ (p2, p1))[:, None]) + squares * (p2, p1))


def _samples(size: tuple[int, int], pinhole: Sequence[float], model: Model) -> tuple[Floats, Floats]:
    """Directions along 24 radii, and their pixels, up to the picture's edge or where the model folds back."""
    azimuths, angles = np.meshgrid(
        np.arange(24) * np.pi / 12, np.radians(np.linspace(0.5, _MAX_ANGLE_DEG, 40))
    )
    directions = np.stack(
        [np.sin(angles) * np.cos(azimuths), np.sin(angles) * np.sin(azimuths), np.cos(angles)], axis=2
    )
    points = model(directions.reshape(-1, 3)).reshape(*angles.shape, 2)
    pixels = points * pinhole[:2] + pinhole[2:]
    outwards = np.diff(np.linalg.norm(points, axis=2), axis=0, prepend=0) > 0
    seen = np.minimum.accumulate(outwards & ((pixels >= 0) & (pixels < size)).all(axis=2), axis=0)
    return directions[seen], pixels[seen]


def _fit(lens: Lens, directions: Floats, pixels: Floats) -> tuple[float, Lens, list[float]]:
    """The root-mean-square error, the lens, and fx, fy, cx, cy with its coefficients."""
    from scipy.optimize import least_squares

    points = _equidistant(directions) if lens == "fisheye" else _perspective(directions)

    def residuals(values: Floats) -> Floats:
        k = values[4:].tolist()
        terms = (k, 0, 0, []) if lens == "fisheye" else ([*k[:2], k[4]], k[2], k[3], k[5:])
        bent = _brown(points, *terms)
        # Regularizing the coefficients keeps a rational lens from putting a pole between the samples.
        return np.append(bent * values[:2] + values[2:4] - pixels, 1e-2 * values[4:])

    (fx, cx), (fy, cy) = (np.polyfit(points[:48, axis], pixels[:48, axis], 1) for axis in (0, 1))
    start = [fx, fy, cx, cy, *[0.0] * (4 if lens == "fisheye" else 8)]
    found = least_squares(residuals, start, x_scale="jac", max_nfev=30)
    return float(np.sqrt(2 * found.cost / len(pixels))), lens, found.x.tolist()
