from functools import partial

import numpy as np
import pytest

from map_builder.lenses.settings import LensReviewSettings
from map_builder.lenses.zoom import review_zoom, stretches_of
from map_builder.matching.settings import MatchingSettings
from map_builder.posing.video.incremental import IncrementalMapper
from map_builder.posing.video.settings import IncrementalSettings
from map_builder.structure.conversion import model_of
from map_builder.views.capture import Capture
from map_builder.views.features import ViewFeatures
from map_builder.views.image_motion import ImageMotion
from map_builder.views.tracking import TrackedPoints, TrackedView
from slam_core.estimation.lenses import ZOOM
from slam_core.features.extractor import Features
from slam_core.features.sift import SIFT
from slam_core.geometry.rays import rays_to
from slam_core.geometry.transforms import Rigid, rotation_exp
from tests.support import CAMERA, SEED


@pytest.mark.parametrize("last", [0.0, 0.3])
def test_views_get_lenses_of_their_own_only_if_the_video_zooms(last):
    rng = np.random.default_rng(SEED)
    views = np.arange(24)
    zooms = np.interp(views, [10, 14], [0, last])
    cloud = rng.uniform((-3, -2, 3), (5, 2, 8), (900, 3))
    tracked = []
    for view, zoom in enumerate(zooms):
        turn = rotation_exp(0.15 * np.array([np.sin(view / 2), np.cos(view / 3), 0]))
        rays = np.exp(zoom) * rays_to(Rigid(turn, np.array([0.1 * view, 0, 0])).inverse().apply(cloud))
        ids = np.flatnonzero((np.abs(rays) < (0.6, 0.45)).all(axis=1))
        points = TrackedPoints(ids, rays[ids] + rng.normal(0, 1e-3, (len(ids), 2)), np.full(len(ids), 5e-4))
        tracked.append(TrackedView(points, ImageMotion.still()))
    images = [ViewFeatures(str(n), n, CAMERA, Features.none(128), np.empty((0, 3)), SIFT) for n in views]
    model = model_of([Capture("walk", images, calibrated=False, is_video=True, tracked=tracked)], None)
    model.link(model.keypoints.tracker_links(range(len(views)), MatchingSettings()))
    list(IncrementalMapper(model, IncrementalSettings(), SEED).reconstruct(views))
    zooming = IncrementalMapper(model, IncrementalSettings(lens_per_view=True), SEED)
    review_zoom(model, views, partial(zooming.reconstruct, views), LensReviewSettings())
    assert (model.parts[views] == model.parts[0]).all()
    assert model.lenses.parameters[model.lens_of[views], ZOOM] == pytest.approx(zooms[views], abs=0.02)
    assert len(set(model.lens_of[views])) == (5 if last else 1)


def test_views_of_a_steady_zoom_share_a_lens():
    zooms = np.array([0, 0.01, -0.01, 0.1, 0.2, 0.21, 0.19])
    assert stretches_of(zooms, LensReviewSettings()).tolist() == [0, 0, 0, 1, 2, 2, 2]
