from dataclasses import replace

import numpy as np
import pytest

from map_builder.surface.depth_map import DepthMaps
from map_builder.surface.stereo.consistency import anchored, confirm, count_occlusions
from map_builder.surface.stereo.estimation import estimate_depths
from map_builder.surface.stereo.neighbours import Covisibility
from map_builder.surface.stereo.settings import StereoSettings, SweepSettings
from map_builder.surface.stereo.sky import sky_of
from map_builder.surface.stereo.sweep import sweep
from map_builder.surface.stereo.vertical import refine_up
from slam_core.geometry.transforms import Rigid, rotation_exp
from slam_core.maps.manifest import WorldFrame
from slam_core.rendering.mesh import Mesh
from slam_core.runtime.progress import SILENT
from slam_core.runtime.workers import THREADS
from tests.small_maps import seen_from
from tests.surfaces import POSES, UP, speckled, true_depth_maps, wall

CRATE = wall(speckled(64), depth=2.0, side=0.6)


def share_right(inverse_depths, truth, tolerance=0.02):
    return np.mean(np.abs(inverse_depths - truth) < tolerance * truth)


def estimated(truths, tmp_path):
    """The first view's inverse depths, from the pictures alone."""
    blank = [replace(each, inverse_depths=0 * each.inverse_depths) for each in truths]
    covisibility = Covisibility(seen_from(POSES, truths[0].points_in_camera(8)))
    pictures = DepthMaps(tmp_path, enumerate(blank))
    return estimate_depths(
        pictures, covisibility, WorldFrame(metric=True, up=UP), StereoSettings(), THREADS, SILENT
    )[0].inverse_depths


def test_the_sweep_finds_a_slanted_wall_and_a_crate_before_it_at_any_exposure():
    slanted = Mesh.quad((-3, -2.5, 2.4), (6, 0, 1.6), (0, 5, 0), speckled())
    view, *others = true_depth_maps(Mesh.join([slanted, CRATE]))
    others = [replace(each, image=(0.7 * each.image).astype(np.uint8)) for each in others]
    found = sweep(view, others, view.points_in_camera(8), UP, SweepSettings())
    assert share_right(found, view.inverse_depths) > 0.9
    assert np.median(np.abs(found / view.inverse_depths - 1)) < 0.005


def test_the_sweep_finds_the_ground_at_a_flat_angle():
    ground = Mesh.quad((-5, 0.5, 8), (10, 0, 0), (0, 0, -8), speckled(512))
    poses = [Rigid(translation=np.array([x, y, 0.0])) for x, y in ((0, 0), (-0.3, -0.1), (0.3, -0.1))]
    view, *others = true_depth_maps(ground, poses)
    found = sweep(view, others, view.points_in_camera(8), UP, SweepSettings())
    in_all_views = np.s_[75:105, 25:135]
    assert share_right(found[in_all_views], view.inverse_depths[in_all_views]) > 0.85


def test_a_bias_in_the_depths_is_bent_towards_the_points():
    view = true_depth_maps(wall(speckled()))[0]
    corrected = anchored(1.03 * view.inverse_depths, view.camera, view.points_in_camera(4))
    assert corrected == pytest.approx(view.inverse_depths, rel=0.002)


def test_only_a_true_depth_is_confirmed():
    view, *others = true_depth_maps(wall(speckled()))
    wrong = view.inverse_depths.copy()
    wrong[:60] *= 1.05
    counts, means = confirm(replace(view, inverse_depths=wrong), others, 0.02)
    assert not counts[:60].any()
    assert (counts[60:100, 20:140] == 4).all()
    assert means[60:] == pytest.approx(1 / 3, rel=1e-4)


def test_a_depth_behind_the_neighbours_wall_is_occluded():
    view, *others = true_depth_maps(wall(speckled()))
    wrong = view.inverse_depths.copy()
    wrong[:60] *= 0.9
    counts = count_occlusions(replace(view, inverse_depths=wrong), others, 0.05)
    assert (counts[20:60, 20:140] == 4).all() and not counts[60:].any()


def test_a_white_wall_is_not_taken_for_the_sky():
    view = true_depth_maps(wall(np.full((8, 8, 3), 230, np.uint8)))[0]
    assert not sky_of(view, UP, StereoSettings()).any()


def test_a_plain_panel_is_put_on_its_wall_and_not_on_the_crate_before_it(tmp_path):
    texture = speckled()
    texture[85:171, 70:186] = (30, 30, 150)
    truths = true_depth_maps(Mesh.join([wall(texture), CRATE]))
    is_panel = (truths[0].image == (30, 30, 150)).all(axis=2)
    assert is_panel.mean() > 0.25
    assert share_right(estimated(truths, tmp_path)[is_panel], 1 / 3) > 0.9


@pytest.mark.parametrize("sky", [(230, 170, 120), (215, 215, 215)], ids=["blue", "overcast"])
def test_the_sky_above_a_wall_stays_open(tmp_path, sky):
    truths = true_depth_maps(Mesh.quad((-2.5, -0.4, 3), (5, 0, 0), (0, 5, 0), speckled()), background=sky)
    found = estimated(truths, tmp_path)
    is_sky = truths[0].inverse_depths == 0
    assert is_sky.mean() > 0.3
    assert (found[is_sky] > 0).mean() < 0.01
    assert share_right(found[~is_sky], 1 / 3) > 0.85


def test_neighbours_have_a_useful_baseline_and_come_from_several_sides():
    offsets = [(0, 0), (0.01, 0), (0.45, 0), (0.46, 0), (0, 0.4), (3, 0)]
    points = np.random.default_rng(0).uniform((-1.5, -1, 2.9), (1.5, 1, 3.1), (200, 3))
    covisibility = Covisibility(
        seen_from([Rigid(translation=np.array([*xy, 0.0])) for xy in offsets], points)
    )
    chosen = set(covisibility.neighbours(0, range(6), 2, 8.0))
    assert chosen in ({2, 4}, {3, 4})
    assert covisibility.neighbours(0, [0, 1], 2, 8.0) == []


def test_up_is_corrected_by_a_floor_and_a_wall():
    floor = Mesh.quad((-3, 0.6, 3), (6, 0, 0), (0, 0, -3), speckled())
    depth_maps = true_depth_maps(Mesh.join([wall(speckled()), floor]))
    up = refine_up(rotation_exp(np.radians([9.0, 0, -7])) @ UP, depth_maps)
    assert np.degrees(np.arccos(up @ UP)) < 1
