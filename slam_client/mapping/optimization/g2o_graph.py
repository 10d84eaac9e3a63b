"""Building g2o graphs from arrays.

The binding's `add_edge` takes time in proportion to the edges already there, so the graph is
written in g2o's text format and loaded, which is linear.
"""

import tempfile
from typing import Any

import g2opy
import numpy as np
from scipy.spatial.transform import Rotation

from slam_core.arrays import Floats, Ints


class GraphText:
    def __init__(self, *lines: str) -> None:
        self._parts = [f"{line}\n" for line in lines]

    def add(self, line: str, *columns: Floats) -> None:
        """One line per row, with the columns filled into its % fields."""
        rows = np.column_stack(columns)
        self._parts.append((f"{line}\n" * len(rows)) % tuple(rows.ravel().tolist()))

    def add_poses(self, tag: str, ids: Ints, rotations: Floats, translations: Floats) -> None:
        """Add pose vertices. SE3:QUAT is world-from-camera, and SE3:EXPMAP camera-from-world."""
        self.add(f"{tag} %d" + " %.12g" * 7, ids, translations, Rotation.from_matrix(rotations).as_quat())

    def fix(self, ids: Ints) -> None:
        self.add("FIX %d", ids)

    def load(self, algorithm: Any) -> Any:
        optimizer = g2opy.SparseOptimizer()
        optimizer.set_algorithm(algorithm)
        with tempfile.NamedTemporaryFile("w", suffix=".g2o") as file:
            file.writelines(self._parts)
            file.flush()
            if not optimizer.load(file.name):
                raise RuntimeError("g2o refused a graph that we wrote")
        return optimizer
