"""A view's depth by a plane sweep (Collins 1996) and semi-global matching (Hirschmüller 2008).

The ground is seen at too flat an angle to match on planes that face the camera, so a second sweep has level
planes (Gallup et al. 2007).
"""

from collections.abc import Sequence

import cv2
import numpy as np

from map_builder.surface.depth_map import DepthMap
from map_builder.surface.stereo.settings import SweepSettings
from slam_core.arrays import Floats, Image, Ints
from slam_core.runtime.jit import compiled

_NOISE = 3.0  # Grey levels. Texture that is weaker than this is not amplified.
_COST_GAIN = 6  # A pixel's difference is multiplied by this, and so saturates at 42.
_EDGE_CONTRAST = 10.0  # The jump penalty falls off with the step in colour, over this many grey levels,
_EDGE_PENALTY = 0.15  # to this share.
_COMPARED = (11, 11)  # The window over which the two sweeps' costs are compared.
_WARP = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
_BEYOND = 9999  # The cost of a path through a plane outside the sweep.


def sweep(
    view: DepthMap,
    neighbours: Sequence[DepthMap],
    points: Floats,
    up_in_world: Floats,
    settings: SweepSettings,
) -> Floats:
    """The inverse depth of each pixel, or 0. `points`, in the view's camera, give the range to search."""
    margins = np.array([1 / settings.range_margin, settings.range_margin])
    features = [_features(each.image) for each in (view, *neighbours)]
    nearest, farthest = margins * np.quantile(points[:, 2], [0.01, 0.99])
    matcher = _Matcher(view, neighbours, features, settings)
    inverse_depths, costs = matcher.best(
        np.array([0.0, 0, 1]), np.geomspace(nearest, farthest, settings.planes)
    )
    down = -up_in_world @ view.world_from_camera.rotation
    lowest = np.quantile(points @ down, 0.99)
    if lowest > 0 and (view.rays @ down).max() > lowest / farthest:
        matcher = _Matcher(view, neighbours[: settings.ground_neighbours], features, settings)
        drops = lowest * np.geomspace(margins[0], margins[1], settings.ground_planes)
        on_ground, ground_costs = matcher.best(down, drops)
        is_ground = (ground_costs < costs) & (on_ground > 1 / farthest)
        inverse_depths = np.where(is_ground, on_ground, inverse_depths)
    return np.asarray(inverse_depths * view.usable, np.float32)


class _Matcher:
    """Compares a view's picture with its neighbours', as planes map those onto it."""

    def __init__(
        self,
        view: DepthMap,
        neighbours: Sequence[DepthMap],
        features: Sequence[Image],
        settings: SweepSettings,
    ) -> None:
        """`features` are those of the view, and then of the neighbours."""
        self._view = view
        self._settings = settings
        self._own = features[0]
        self._others = [(features[n], *view.projection_into(each)) for n, each in enumerate(neighbours, 1)]

    def best(self, normal: Floats, distances: Floats) -> tuple[Floats, Floats]:
        """Each pixel's inverse depth on the best of these parallel planes, and the cost there and round it.

        The depth is unknown where the best is the first or the last, as the surface may then lie beyond.
        """
        costs = np.stack([self._costs(normal / distance) for distance in distances], axis=1)
        best = _cheapest(_aggregated(costs, self._view.image, self._settings))
        found = (best > 0) & (best < len(distances) - 1)
        distance = distances[0] * (distances[1] / distances[0]) ** best
        at_best = np.take_along_axis(costs, np.rint(best).astype(int)[:, None], 1)[:, 0]
        return found * (self._view.rays @ normal) / distance, cv2.blur(at_best.astype(np.float32), _COMPARED)

    def _costs(self, plane: Floats) -> Image:
        """Each window's mean cost in the better half of the neighbours, on the plane p . x = 1."""
        camera = self._view.camera
        size = camera.width, camera.height
        by_pixel = plane @ np.linalg.inv(camera.matrix)  # The inverse depth is linear in the pixel.
        lowest = [np.full(size[::-1], self._settings.max_cost, np.uint8)] * ((len(self._others) + 1) // 2)
        for features, at_infinity, epipole in self._others:
            warped = cv2.warpPerspective(
                features, at_infinity + np.outer(epipole, by_pixel), size, None, _WARP
            )
            differences = cv2.cvtColor(cv2.absdiff(warped, self._own), cv2.COLOR_BGRA2GRAY)
            cost = cv2.blur(
                cv2.convertScaleAbs(differences, alpha=_COST_GAIN), (self._settings.window_px,) * 2
            )
            for rank, held in enumerate(lowest):  # An insertion sort of each pixel's costs.
                lowest[rank] = np.minimum(held, cost)
                cost = np.maximum(held, cost)
        return np.asarray(sum(cv2.convertScaleAbs(each, alpha=1 / len(lowest)) for each in lowest))


def _features(image: Image) -> Image:
    """Three measures that hardly change with exposure: red over blue, fine texture, and local brightness.

    They are in the channels whose weights in a conversion to grey are 0.1, 0.6 and 0.3. A fourth makes
    OpenCV's warps faster.
    """
    blue, green, red = cv2.split(image.astype(np.float32) + 20)
    grey = (blue + green + red) / 3
    texture = _blurred(grey, 0.6) - _blurred(grey, 2)
    texture /= np.sqrt(_blurred(texture**2, 2) + _NOISE**2)
    brightness = np.log(grey / cv2.stackBlur(grey, (59, 59)))
    channels = cv2.merge([150 * np.log(red / blue), 60 * texture, 100 * brightness, 0 * grey])
    return np.clip(channels + 128, 0, 255).astype(np.uint8)


def _blurred(image: Floats, sigma_px: float) -> Floats:
    return cv2.GaussianBlur(image, (0, 0), sigma_px)


def _aggregated(costs: Image, image: Image, settings: SweepSettings) -> Ints:
    """(height, planes, width): the sums of the cheapest paths from above, below, left and right."""

    def along_columns(costs: Image, image: Image) -> Ints:
        steps = np.abs(np.diff(image.astype(np.float32), axis=0, prepend=0, append=0))
        plainness = np.exp(-np.maximum.reduce(cv2.split(steps)) / _EDGE_CONTRAST)
        jumps = settings.jump_penalty * (_EDGE_PENALTY + (1 - _EDGE_PENALTY) * plainness)
        totals = np.zeros(costs.shape, np.int16)
        _add_paths(costs, np.int16(settings.step_penalty), jumps.astype(np.int16), totals)
        return totals

    along_rows = along_columns(_transposed(costs), cv2.transpose(image))
    return np.asarray(along_columns(costs, image) + _transposed(along_rows))


def _transposed(volume: Ints) -> Ints:
    """With its first and last axes exchanged. OpenCV does that several times as fast as NumPy."""
    turned = np.empty(volume.shape[::-1], volume.dtype)
    for plane in range(volume.shape[1]):
        cv2.transpose(volume[:, plane], turned[:, plane])
    return turned


@compiled
def _add_paths(costs: Image, step: np.int16, jumps: Ints, totals: Ints) -> None:
    """Hirschmüller's equation 13, down and up all columns at once. `jumps[y]` is from row y - 1 to y."""
    height, planes, width = costs.shape
    paths = np.full((2, planes + 2, width), _BEYOND, np.int16)
    least = np.zeros((2, width), np.int16)
    for upwards in range(2):
        paths[:, 1:-1] = 0
        least[:] = 0
        for count in range(height):
            y = height - 1 - count if upwards else count
            last, new = paths[count % 2], paths[1 - count % 2]
            last_least, new_least = least[count % 2], least[1 - count % 2]
            new_least[:] = _BEYOND
            jump = jumps[y + upwards]
            for plane in range(planes):
                for x in range(width):
                    stepped = np.int16(min(last[plane, x], last[plane + 2, x]) + step)
                    cheapest = min(last[plane + 1, x], stepped, np.int16(last_least[x] + jump[x]))
                    path = np.int16(costs[y, plane, x] + cheapest - last_least[x])
                    new[plane + 1, x] = path
                    new_least[x] = min(new_least[x], path)
                    totals[y, plane, x] += path


def _cheapest(totals: Ints) -> Floats:
    """Each pixel's plane of least cost, with the fraction that a parabola through three costs gives."""
    planes = totals.shape[1]
    is_least = totals == totals.min(axis=1, keepdims=True)
    best = (is_least * np.arange(planes, dtype=np.int16)[:, None]).max(axis=1, keepdims=True)
    inner = np.clip(best, 1, planes - 2)
    before, at, after = (
        np.take_along_axis(totals, inner + each, 1).astype(np.float32) for each in (-1, 0, 1)
    )
    fraction = (before - after) / np.maximum(2 * (before + after - 2 * at), 1)
    return np.asarray((best + fraction * (best == inner))[:, 0])
