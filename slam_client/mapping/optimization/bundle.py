"""Bundle adjustment in g2o, with the server's anchors as fixed points (Ventura et al., equation 3).

Keyframes outside the window are fixed, so all that they say of a point is a Gaussian. It enters
as one edge, in the host's ray and inverse depth, together with the point's depth prior. The cost
of an adjustment therefore does not grow with the number of times that a place was visited.
"""

import tempfile
from typing import Any

import g2opy
import numpy as np
from scipy.spatial.transform import Rotation

from slam_client.mapping.optimization.structure import Structure
from slam_core.arrays import Floats, Ints, Mask
from slam_core.estimation.losses import HUBER_SIGMAS
from slam_core.geometry.rays import rays_to
from slam_core.geometry.transforms import Rigid, stack, unrotate

_PARAMETERS = "PARAMS_CAMERAPARAMETERS 0 1 0 0 0\nPARAMS_CAMERACALIB 1 0 0 0 0 0 0 1 1 1 0 0\n"
_POINT = "VERTEX_TRACKXYZ %d %.9g %.9g %.9g"
_RAY_EDGE = "EDGE_PROJECT_XYZ2UV:EXPMAP %d %d 0 %.5f %.5f %d 0 %d"
_PRIOR_EDGE = "EDGE_PROJECT_DISPARITY %d %d 1" + " %.6f %.6f %.6g" + " %.9g" * 6
_MIN_OBSERVATIONS = 10  # A keyframe with fewer observations of shared points, and no anchors, stays fixed.
_MIN_HELD = 50  # Once fixed keyframes see so many of the points, they hold the scale with no depth priors.
_PRIOR_WEIGHT = 0.04
"""New points share one guessed depth. At full weight, hundreds of them pull the scale towards that guess."""
_MAX_ANCHOR_ERROR_PX = 30.0  # An anchor further off than this before the adjustment is left out.
_ANCHOR_SIGMA_GAIN = 0.15
"""Anchors err independently while tracks drift together, so an anchor gets 44 times a track's weight."""


def adjust(structure: Structure, free: Ints, iterations: int, anchors_per_keyframe: int) -> None:
    """Bundle-adjust the `free` keyframes and the structure's points, and store them in the map."""
    keyframes = structure.map.keyframes
    informative = (np.bincount(structure.owners) >= 2)[structure.owners]
    observers = structure.observations.keyframes[informative]
    counts = np.bincount(keyframes.rows(observers), minlength=len(keyframes))
    is_anchored = np.isin(free, list(structure.map.anchors))
    free = np.sort(free[is_anchored | (counts[keyframes.rows(free)] >= _MIN_OBSERVATIONS)])
    if len(free):
        graph = _Graph(structure, free, informative)
        graph.add_anchors(anchors_per_keyframe)
        graph.solve(iterations)


class _Graph:
    """A g2o graph. Ids run through free keyframes, fixed copies of all keyframes, points and anchors.

    It is written in g2o's text format and loaded, since the binding's `add_edge` takes quadratic time.
    """

    def __init__(self, structure: Structure, free: Ints, informative: Mask) -> None:
        """The `informative` observations are those of points that have more than one."""
        self._structure = structure
        self._map = structure.map
        self._free = free
        self._text = [_PARAMETERS]
        self._first_point = len(free) + len(self._map.keyframes)
        self._next_id = self._first_point + len(structure.rows)
        cameras_from_local = stack([self._map.keyframes.pose(number).inverse() for number in free])
        self._add_poses("VERTEX_SE3:EXPMAP", np.arange(len(free)), *cameras_from_local)
        self._moving = self._add_points(np.isin(structure.observations.keyframes, free), informative)

    def _add(self, line: str, *columns: Floats) -> None:
        """One line per row, with the columns filled into its % fields."""
        rows = np.column_stack(columns)
        self._text.append((f"{line}\n" * len(rows)) % tuple(rows.ravel().tolist()))

    def _add_poses(self, tag: str, ids: Ints, rotations: Floats, translations: Floats) -> None:
        """Add pose vertices. SE3:QUAT is world-from-camera, and SE3:EXPMAP camera-from-world."""
        self._add(f"{tag} %d" + " %.12g" * 7, ids, translations, Rotation.from_matrix(rotations).as_quat())

    def _add_points(self, in_window: Mask, informative: Mask) -> Ints:
        """Add the points that the window sees, with their edges. Returns their rows in the structure."""
        structure, keyframes = self._structure, self._map.keyframes
        moving = np.unique(structure.owners[in_window & informative])
        points = self._map.points[structure.rows[moving]]
        hosts = keyframes.rows(points.hosts)
        # A point of known depth needs no prior, as long as enough others hold the scale.
        held = np.bincount(structure.owners[~in_window], minlength=len(structure.rows))[moving] > 0
        with_prior = (held | ~points.mapped) if held.sum() >= _MIN_HELD else np.ones(len(moving), bool)
        if len(copied := np.unique(hosts[with_prior])):
            ids = len(self._free) + copied
            self._add_poses("VERTEX_SE3:QUAT", ids, keyframes.rotations[copied], keyframes.centres[copied])
            self._add("FIX %d", ids)
        self._add(_POINT, self._first_point + moving, keyframes.positions(points))
        means, information = structure.gaussians(~in_window, _PRIOR_WEIGHT)
        rows = moving[with_prior]
        upper = information[rows][:, *np.triu_indices(3)]
        self._add(
            _PRIOR_EDGE, len(self._free) + hosts[with_prior], self._first_point + rows, means[rows], upper
        )
        used = in_window & informative
        seen = structure.observations[used]
        self._add_rays(self._first_point + structure.owners[used], seen.keyframes, seen.rays, seen.sigmas)
        return moving

    def add_anchors(self, limit: int) -> None:
        """Add up to `limit` anchors a keyframe as fixed points, weighted to stand for all of its anchors."""
        for keyframe in (k for k in self._free.tolist() if k in self._map.anchors):
            anchors = self._map.anchors_in_local(keyframe, limit)
            weight = len(self._map.anchors[keyframe]) / len(anchors)
            errors_px = anchors.errors(self._map.keyframes.pose(keyframe)) * self._map.focal_px
            anchors = anchors[errors_px < _MAX_ANCHOR_ERROR_PX]
            ids = self._next_id + np.arange(len(anchors))
            self._next_id += len(anchors)
            self._add(_POINT, ids, anchors.points)
            self._add("FIX %d", ids)
            sigmas = _ANCHOR_SIGMA_GAIN * anchors.sigmas / np.sqrt(weight)
            self._add_rays(ids, np.full(len(ids), keyframe), anchors.rays, sigmas)

    def _add_rays(self, point_ids: Ints, keyframe_ids: Ints, rays: Floats, sigmas: Floats) -> None:
        weights = np.ceil(sigmas**-2)
        self._add(_RAY_EDGE, point_ids, np.searchsorted(self._free, keyframe_ids), rays, weights, weights)

    def solve(self, iterations: int) -> None:
        solver = g2opy.BlockSolverSE3(g2opy.LinearSolverEigenSE3())
        optimizer = g2opy.SparseOptimizer()
        optimizer.set_algorithm(g2opy.OptimizationAlgorithmLevenberg(solver))
        with tempfile.NamedTemporaryFile("w", suffix=".g2o") as file:
            file.writelines(self._text)
            file.flush()
            if not optimizer.load(file.name):
                raise RuntimeError("g2o refused a graph that we wrote")
        huber = g2opy.RobustKernelHuber(HUBER_SIGMAS)
        for edge in optimizer.edges():
            if type(edge) is g2opy.EdgeProjectXYZ2UV:
                edge.set_robust_kernel(huber)
        vertices = [optimizer.vertex(number) for number in (self._first_point + self._moving).tolist()]
        for vertex in vertices:
            vertex.set_marginalized(True)
        optimizer.initialize_optimization()
        optimizer.optimize(iterations)
        self._store(optimizer, np.array([vertex.estimate() for vertex in vertices]).reshape(-1, 3))

    def _store(self, optimizer: Any, positions: Floats) -> None:
        matrices = [optimizer.vertex(number).estimate().matrix() for number in range(len(self._free))]
        if not (np.isfinite(matrices).all() and np.isfinite(positions).all()):
            return
        for keyframe, matrix in zip(self._free.tolist(), matrices, strict=True):
            self._map.set_pose(keyframe, Rigid.from_matrix(matrix).inverse())
        keyframes, points = self._map.keyframes, self._map.points[self._structure.rows]
        hosts = keyframes.rows(points.hosts[self._moving])
        in_hosts = unrotate(keyframes.rotations[hosts], positions - keyframes.centres[hosts])
        estimates = np.column_stack([points.rays, points.inverse_depths])
        ahead = in_hosts[:, 2] > 1e-6
        estimates[self._moving[ahead]] = np.column_stack([rays_to(in_hosts[ahead]), 1 / in_hosts[ahead, 2]])
        self._structure.store(estimates)
