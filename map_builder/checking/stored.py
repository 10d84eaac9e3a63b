"""The parts and the self-check of a map whose manifest has none: an older one, or an imported one."""

import numpy as np

from map_builder.checking.path import check_path
from map_builder.checking.settings import CheckSettings
from map_builder.checking.stretches import Timeline, part_of
from map_builder.parts.rigidity import PoseErrors, split_parts
from map_builder.parts.settings import SplitSettings
from map_builder.structure.conversion import model_of
from slam_core.maps.quality import Quality, SelfCheck
from slam_core.maps.reconstruction import Reconstruction


def examine_stored(reconstruction: Reconstruction) -> Quality:
    """Find the rigid parts from the stored observations, and check the path."""
    model = model_of([], reconstruction)
    model.fixed[:] = False
    model.link()
    split_parts(model, PoseErrors.of(model, seed=0), (), SplitSettings())
    names = np.array([view.name for view in reconstruction.views])
    timelines = Timeline.of_stored(reconstruction.views)
    parts = [set(names[model.views_in(part)].tolist()) for part in np.unique(model.parts[model.placed])]
    findings = check_path(reconstruction, timelines, [set(names.tolist())], CheckSettings())
    return Quality(
        parts=[part_of(timelines, part) for part in parts], self_check=SelfCheck(findings=findings)
    )
