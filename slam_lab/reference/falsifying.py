"""False fixes on purpose, to measure how well a reference stands them."""

from dataclasses import replace

import numpy as np

from slam_core.geometry.transforms import Rigid, rotation_exp
from slam_lab.reference.evidence import Evidence, MapMatch


def with_false_fixes(evidence: Evidence, share: float, seed: int = 0) -> Evidence:
    """Replace some fixes by wrong ones, to test the solver.

    Each agrees perfectly with its own matches, as a fix on a look-alike place does.
    """
    rng, matches = np.random.default_rng(seed), dict(evidence.matches)
    for number in rng.choice(list(matches), round(share * len(matches)), replace=False).tolist():
        elsewhere = Rigid(rotation_exp(rng.normal(0, 0.1, 3)), rng.normal(0, 1.0, 3))
        true = matches[number]
        matches[number] = MapMatch(
            elsewhere @ true.world_from_camera,
            replace(true.inliers, points=elsewhere.apply(true.inliers.points)),
        )
    return replace(evidence, matches=matches)
