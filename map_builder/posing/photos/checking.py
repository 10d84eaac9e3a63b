"""A second opinion on the photos that COLMAP placed, by our own registration, which has learned matches too.

Photos down a street share few points across three views, so COLMAP can put one at the wrong distance, or go
on from it at the wrong scale.
"""

import numpy as np

from map_builder.parts.joints import cut_at_joints
from map_builder.parts.settings import JointSettings
from map_builder.posing.video.incremental import IncrementalMapper
from map_builder.posing.video.registration import register_again
from map_builder.posing.video.settings import IncrementalSettings
from map_builder.structure.model import UNPLACED, Model


def check_photos(
    model: Model, views: range, settings: IncrementalSettings, joints: JointSettings, seed: int
) -> None:
    """Register each photo once more against the others, and place those beyond a weak joint anew."""
    model.link()
    placed = np.intersect1d(model.placed, views)
    model.adjust(placed, 4, max_tracks=settings.tracks_per_view)
    for view in placed.tolist():
        register_again(model, view, settings, seed)
    for backwards in (False, True):
        if (joint := _weak_joint(model, views, joints)) is None:
            return
        part = int(model.parts[joint])
        members = model.views_in(part)
        trial = model.copy()
        trial.parts[members[members <= joint + 1] if backwards else members[members >= joint]] = UNPLACED
        trial.link()
        list(IncrementalMapper(trial, settings, seed).grow(part))
        if len(trial.views_in(part)) >= len(members) - 1 and _weak_joint(trial, views, joints) is None:
            model.take(trial)


def _weak_joint(model: Model, views: range, settings: JointSettings) -> int | None:
    """The first view at which the photos would be cut."""
    cut = model.copy()
    if not cut_at_joints(cut, [views], settings):
        return None
    first_beyond = np.flatnonzero(cut.parts != model.parts)[0]
    members = model.views_in(model.parts[first_beyond])
    return int(members[members < first_beyond][-1])
