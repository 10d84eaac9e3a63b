"""Refining one pose by direct alignment: Gauss-Newton on the pixels of a rendering that has depth."""

import cv2
import numpy as np

from slam_core.arrays import Floats, Image
from slam_core.geometry.absolute_pose import pose_jacobians, stepped
from slam_core.geometry.camera import Camera
from slam_core.geometry.rays import lift, rays_to
from slam_core.geometry.transforms import Rigid
from slam_core.rendering.renderer import Renderer

_STEPS = 5
_MAX_PIXELS = 2500
_MIN_PIXELS = 60
_CAUCHY = 0.5
_PAN, _TILT = 0.3, 0.15  # In rays.


def align(renderer: Renderer, image: Image, camera: Camera, pose: Rigid) -> Rigid:
    """`image` is in colour, and of any size."""
    (rendering,), (inverse_depths,) = renderer.render(camera, [pose])
    covered = cv2.erode((inverse_depths > 0).astype(np.uint8), np.ones((3, 3), np.uint8)).astype(np.float32)
    model = _normalized(rendering, covered)
    strengths = (np.abs(model[..., 1]) + np.abs(model[..., 2])) * covered
    rows, columns = np.nonzero(strengths > np.median(strengths[covered > 0]) if covered.any() else covered)
    if len(rows) < _MIN_PIXELS:
        return pose
    rows, columns = (values[:: len(rows) // _MAX_PIXELS + 1] for values in (rows, columns))
    points = lift(camera.rays(np.column_stack([columns, rows]))) / inverse_depths[rows, columns, None]
    seen = _normalized(camera.fit(image), covered)
    wanted = model[rows, columns]
    change = Rigid()
    by_pose = camera.focal_px * pose_jacobians(points)
    for _ in range(_STEPS):
        pixels = camera.pixels(rays_to(change.inverse().apply(points))).astype(np.float32)
        found = cv2.remap(seen, pixels[None, :, 0], pixels[None, :, 1], cv2.INTER_LINEAR)[0]
        residuals = wanted[:, 0] - found[:, 0]
        weights = camera.contains(pixels, 1) / (1 + (residuals / _CAUCHY) ** 2)
        # The mean of both images' gradients converges in fewer steps than either (Benhimane and Malis).
        jacobians = np.einsum("nd,ndk->nk", (found[:, 1:] + wanted[:, 1:]) / 2, by_pose)
        hessian = jacobians.T * weights @ jacobians
        change = stepped(
            change,
            np.linalg.solve(
                hessian + np.diag(1e-4 * np.diag(hessian) + 1e-6), jacobians.T @ (weights * residuals)
            ),
        )
    return pose @ change


def aim(renderer: Renderer, thumbnail: Image, camera: Camera, pose: Rigid) -> Rigid:
    """The pose, panned and tilted to where a wider rendering correlates best with the picture.

    One rendering thus stands for every orientation near it, which is where particles are scarcest.
    """
    margins = (np.array([_PAN, _TILT]) * camera.focal_px).astype(int)
    wide = Camera(
        camera.width + 2 * margins[0],
        camera.height + 2 * margins[1],
        camera.fx,
        camera.fy,
        camera.cx + margins[0],
        camera.cy + margins[1],
    )
    (rendering,), (inverse_depths,) = renderer.render(wide, [pose])
    covered = (inverse_depths > 0).astype(np.float32)
    model = _normalized(rendering, covered)[..., 0] * covered
    seen = _normalized(thumbnail, np.ones(thumbnail.shape[:2], np.float32))[..., 0]
    peak = cv2.minMaxLoc(cv2.matchTemplate(model, seen.copy(), cv2.TM_CCORR))[3]
    x, y = (np.array(peak) - margins) / camera.focal_px
    return stepped(pose, np.array([0, 0, 0, -np.arctan(y), np.arctan(x), 0]))


def _normalized(image: Image, covered: Floats) -> Floats:
    """Brightness against its surroundings, which takes out shadows and exposure, and its two gradients."""
    grey = cv2.GaussianBlur(cv2.cvtColor(image, cv2.COLOR_BGR2GRAY).astype(np.float32), (0, 0), 0.8)
    reach = (15, 15)
    area = cv2.blur(covered, reach) + 1e-3
    detail = grey - cv2.blur(grey * covered, reach) / area
    contrast = np.sqrt(np.maximum(cv2.blur(detail * detail * covered, reach) / area, 0)) + 4
    detail = np.clip(detail / contrast, -3, 3)
    return np.dstack(
        [detail, cv2.Sobel(detail, -1, 1, 0, ksize=1) / 2, cv2.Sobel(detail, -1, 0, 1, ksize=1) / 2]
    )
