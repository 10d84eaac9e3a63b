"""Injecting false fixes, to measure how robust a reference trajectory is to them."""

from dataclasses import replace

import numpy as np

from slam_core.geometry.transforms import Rigid, rotation_exp
from slam_lab.reference.evidence import Evidence, MapMatch


def with_false_fixes(evidence: Evidence, share: float, seed: int = 0) -> Evidence:
    """Move a `share` of the fixes, with their map points, by about 1 m and 6 degrees on each axis.

    Each agrees perfectly with its own matches, as a fix on a look-alike place does.
    """
    rng = np.random.default_rng(seed)
    matches = dict(evidence.matches)
    for number in rng.choice(list(matches), round(share * len(matches)), replace=False).tolist():
        elsewhere = Rigid(rotation_exp(rng.normal(0, 0.1, 3)), rng.normal(0, 1.0, 3))
        true = matches[number]
        matches[number] = MapMatch(
            elsewhere @ true.world_from_camera,
            replace(true.inliers, points=elsewhere.apply(true.inliers.points)),
        )
    return replace(evidence, matches=matches)
