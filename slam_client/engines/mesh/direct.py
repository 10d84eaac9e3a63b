"""Refining one pose by direct alignment: Gauss-Newton on the pixels of a rendering that has depth."""

from dataclasses import dataclass

import cv2
import numpy as np

from slam_core.arrays import Floats, Image, Ints
from slam_core.estimation.absolute_pose import stepped
from slam_core.geometry.camera import Camera
from slam_core.geometry.rays import lift
from slam_core.geometry.transforms import Rigid
from slam_core.rendering.renderer import Renderer
from slam_core.runtime.jit import compiled

_STEPS = 5  # Gauss-Newton steps against one rendering.
_MIN_PIXELS, _MAX_PIXELS = 60, 2500  # The range of the number of textured pixels that are aligned.
_AMPLE_COVER = 0.3  # If the model covers less of the image, the confidence is reduced in proportion.
_CAUCHY = 0.5  # The loss's scale, in local standard deviations of the brightness.
_PAN, _TILT = 0.3, 0.15  # How far `aim` searches to either side, on the normalized image plane.


@dataclass(frozen=True, eq=False)
class PoseHypothesis:
    world_from_camera: Rigid
    confidence: float
    """How the picture's fine detail correlates with the model's: 0 if unrelated, and 1 if the very same.

    A wrong pose can match in colour and layout, but hardly in detail.
    """


def align(renderer: Renderer, image: Image, camera: Camera, pose: Rigid) -> PoseHypothesis:
    """Refine a pose against a rendering. `image` is in colour and of any size, and `camera` a pinhole."""
    (rendering,), (inverse_depths,) = renderer.render(camera, [pose])
    covered = cv2.erode((inverse_depths > 0).view(np.uint8), np.ones((3, 3), np.uint8)).astype(np.float32)
    model = _with_gradients(_normalized(rendering, covered))
    rows, columns = _textured(model, covered)
    if len(rows) < _MIN_PIXELS:
        return PoseHypothesis(pose, 0.0)
    points = lift(camera.rays(np.column_stack([columns, rows]))) / inverse_depths[rows, columns, None]
    wanted = model[rows, columns]
    seen = _with_gradients(_normalized(camera.fit(image), covered))
    change = Rigid()
    for _ in range(_STEPS):
        hessian, gradient, agreement = _normal_equations(
            change.inverse().apply(points), wanted, seen, camera.matrix
        )
        damping = np.diag(1e-4 * np.diag(hessian) + 1e-6)
        change = stepped(change, np.linalg.solve(hessian + damping, gradient))
    # A view that shows little of the model can fit by chance, so it is believed less.
    return PoseHypothesis(pose @ change, max(agreement, 0.0) * min(1.0, float(covered.mean()) / _AMPLE_COVER))


def aim(renderer: Renderer, thumbnail: Image, camera: Camera, pose: Rigid) -> Rigid:
    """The pose, panned and tilted to where a wider rendering correlates best with the picture.

    One rendering thus covers every orientation nearby, which would otherwise take many particles.
    """
    margins = (np.array([_PAN, _TILT]) * camera.focal_px).astype(int)
    width, height = (camera.width, camera.height) + 2 * margins
    wide = Camera(width, height, camera.fx, camera.fy, camera.cx + margins[0], camera.cy + margins[1])
    (rendering,), (inverse_depths,) = renderer.render(wide, [pose])
    covered = (inverse_depths > 0).astype(np.float32)
    model = _normalized(rendering, covered) * covered
    seen = _normalized(thumbnail, np.ones(thumbnail.shape[:2], np.float32))
    peak = cv2.minMaxLoc(cv2.matchTemplate(model, seen, cv2.TM_CCORR))[3]
    x, y = (np.array(peak) - margins) / camera.focal_px
    return stepped(pose, np.array([0, 0, 0, -np.arctan(y), np.arctan(x), 0]))


def _normalized(image: Image, covered: Floats) -> Floats:
    """Brightness less its local mean and over its local deviation, which removes shadows and exposure."""
    grey = cv2.GaussianBlur(cv2.cvtColor(image, cv2.COLOR_BGR2GRAY).astype(np.float32), (0, 0), 0.8)
    reach = (15, 15)
    area = cv2.blur(covered, reach) + 1e-3
    detail = grey - cv2.blur(grey * covered, reach) / area
    contrast = np.sqrt(np.maximum(cv2.blur(detail * detail * covered, reach) / area, 0)) + 4
    return np.asarray(np.clip(detail / contrast, -3, 3))


def _with_gradients(values: Floats) -> Floats:
    across, down = (cv2.Sobel(values, -1, *order, ksize=1, scale=0.5) for order in ((1, 0), (0, 1)))
    return cv2.merge([values, across, down])


def _textured(model: Floats, covered: Floats) -> tuple[Ints, Ints]:
    """Rows and columns of an even sample of the covered pixels whose gradient is above the median."""
    stride = int(covered.sum()) // (2 * _MAX_PIXELS) + 1
    rows, columns = np.divmod(np.flatnonzero(covered)[::stride], covered.shape[1])
    strongest = np.argsort(np.abs(model[rows, columns, 1:]).sum(axis=1))[len(rows) // 2 :]
    return rows[strongest], columns[strongest]


@compiled
def _normal_equations(
    points: Floats, wanted: Floats, seen: Floats, matrix: Floats
) -> tuple[Floats, Floats, float]:
    """The normal equations under a Cauchy loss, and the correlation before their step.

    `points` are in the camera, and the step is the one that `stepped` takes.
    """
    products = seen_squares = 0.0
    hessian = np.zeros((6, 6))
    gradient = np.zeros(6)
    found = np.empty(3)
    for i in range(len(points)):
        near = 1 / max(points[i, 2], 1e-9)
        x, y = points[i, 0] * near, points[i, 1] * near
        u, v = matrix[0, 0] * x + matrix[0, 2], matrix[1, 1] * y + matrix[1, 2]
        if not (1 <= u < seen.shape[1] - 2 and 1 <= v < seen.shape[0] - 2):
            continue
        left, top = int(u), int(v)
        for k in range(3):
            upper = seen[top, left, k] + (u - left) * (seen[top, left + 1, k] - seen[top, left, k])
            lower = seen[top + 1, left, k] + (u - left) * (
                seen[top + 1, left + 1, k] - seen[top + 1, left, k]
            )
            found[k] = upper + (v - top) * (lower - upper)
        products += wanted[i, 0] * found[0]
        seen_squares += found[0] ** 2
        residual = wanted[i, 0] - found[0]
        weight = 1 / (1 + (residual / _CAUCHY) ** 2)
        # The mean of both images' gradients converges in fewer steps than either (Benhimane and Malis).
        gx, gy = matrix[0, 0] * (found[1] + wanted[i, 1]) / 2, matrix[1, 1] * (found[2] + wanted[i, 2]) / 2
        outward = gx * x + gy * y
        row = (-gx * near, -gy * near, outward * near, gy + outward * y, -gx - outward * x, gx * y - gy * x)
        for a in range(6):
            gradient[a] += weight * row[a] * residual
            for b in range(6):
                hessian[a, b] += weight * row[a] * row[b]
    return hessian, gradient, products / np.sqrt(seen_squares * (wanted[:, 0] ** 2).sum() + 1e-9)
