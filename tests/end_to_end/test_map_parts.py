"""Walks that are not in one piece, on the rendered room. A map must be right, or say where it is not."""

import json
import shutil
from dataclasses import replace

import cv2
import numpy as np
import pytest

from map_builder.building import publishing
from map_builder.building.build import MapBuilder
from map_builder.building.settings import BuildSettings
from map_builder.checking.report import report_path
from map_builder.checking.stored import examine_stored
from slam_core.earth.geodesy import Geodetic
from slam_core.geometry.camera import Camera
from slam_core.geometry.trajectory import Trajectory
from slam_core.geometry.transforms import Rigid, Similarity
from slam_core.maps.store import MapStore
from slam_core.reports.plots import near_paths
from slam_io.logs.poses import read_trajectory
from slam_io.recordings.sources import open_recording
from slam_lab.scenes import places
from slam_lab.scenes.altering import altered
from slam_lab.scenes.filming import Film, walk
from tests.support import cli, in_browser, onto_truth, refusal

NORTH = [(-1.5, -0.6, 1.5, -10, -8), (-0.5, -0.9, 1.6, 0, -8), (0.8, -0.5, 1.4, 5, -8)]
SOUTH = [(0.8, -0.5, 1.4, 185, -8), (0.2, 0.3, 1.6, 180, -8), (-0.5, 0.2, 1.5, 175, -8)]


def one_after_another(*paths, fps=10):
    poses = [path.pose(row) for path in paths for row in range(len(path))]
    return Trajectory.of((number / fps, pose) for number, pose in enumerate(poses))


@pytest.fixture(scope="module")
def cut(film, tmp_path_factory):
    """Two walls, with a cut between them. The name is there to be shown as text."""
    path = one_after_another(walk(NORTH, 30), walk(SOUTH, 20))
    return film.record(tmp_path_factory.mktemp("cut") / "<b>walk", path)


def info(folder):
    return json.loads(cli("map", "info", folder, "--json"))


def test_a_gap_gives_the_largest_part_and_names_the_rest(cut, tmp_path):
    said = cli("map", "build", cut, "--all-parts", "--out", tmp_path / "map")
    facts, (missing,) = info(tmp_path / "map"), info(tmp_path / "map")["left_out"]
    assert len(facts["parts"]) == 1 and facts["parts"][0]["stretches"][0]["seconds"][1] < 3
    assert missing["part"] == 2 and 3 <= missing["seconds"][0] < 3.3 and missing["seconds"][1] > 4.6
    assert "views are left out" in said and f"to the place at {missing['seconds'][0]:.1f} s" in said
    assert facts["self_check"]["agreeing"] == facts["self_check"]["held_out"] >= 3
    assert onto_truth(tmp_path / "map", cut)[1] < 0.005 and onto_truth(tmp_path / "map.part2", cut)[1] < 0.005
    assert not any(b"JFIF" in path.read_bytes()[:20] for path in (tmp_path / "map").rglob("*.*"))

    page = in_browser(report_path(tmp_path / "map"))
    assert "&lt;b&gt;walk" in page and "<b>" not in page and page.count("data:image/jpeg") >= 3


def test_with_gps_every_part_is_placed_on_its_own(cut, tmp_path):
    truth, origin = read_trajectory(cut / "groundtruth.txt"), Geodetic(48.0, 11.0, 500.0)
    rows = np.column_stack([truth.times_s, origin.from_enu(truth.positions), np.full(len(truth), 0.02)])
    np.savetxt(
        tmp_path / "gps.csv",
        rows,
        "%.10f",
        ",",
        header="time,latitude,longitude,height,accuracy",
        comments="",
    )
    cli("map", "build", cut, "--gps", tmp_path / "gps.csv", "--out", tmp_path / "map")
    facts, (fit, worst_m) = info(tmp_path / "map"), onto_truth(tmp_path / "map", cut)
    assert len(facts["parts"]) == 2 and not facts["left_out"] and not facts["self_check"]["findings"]
    assert worst_m < 0.06 and fit.scale == pytest.approx(1, abs=0.01)


def test_a_turn_on_the_spot_does_not_carry_the_scale(film, tmp_path):
    turn = walk([NORTH[-1], SOUTH[0]], 26)[1:-1]
    source = film.record(tmp_path / "walk", one_after_another(walk(NORTH, 24), turn, walk(SOUTH, 16)))
    cli("map", "build", source, "--out", tmp_path / "map")
    facts = info(tmp_path / "map")
    assert any(stretch["part"] == 2 for stretch in facts["left_out"])
    assert (
        facts["parts"][0]["stretches"][-1]["seconds"][1] < 4.8
        and onto_truth(tmp_path / "map", source)[1] < 0.01
    )


def test_two_cameras_make_one_map_and_one_needs_no_calibration(film, tmp_path):
    other = replace(Camera.centred(400, 300, 270.0), distortion=(-0.05,))
    later = walk([(0.0, -1.2, 1.3, -5, -5), (0.6, -0.6, 1.6, 40, -12), (0.3, -1.2, 1.4, 85, -8)], 30, fps=10)
    later = replace(later, times_s=later.times_s + 100)
    first = film.record(tmp_path / "first", walk(NORTH, 24, fps=10))
    second = Film(places.room(), other).record(tmp_path / "second", later)
    (second / "camera.yaml").unlink()
    cli("map", "build", first, second, "--out", tmp_path / "map")
    Trajectory.join([read_trajectory(first / "groundtruth.txt"), later]).write(tmp_path / "groundtruth.txt")
    (part,), views = info(tmp_path / "map")["parts"], MapStore(tmp_path / "map").views()
    assert [stretch["recording"] for stretch in part["stretches"]] == ["first", "second"]
    assert onto_truth(tmp_path / "map", tmp_path)[1] < 0.01
    assert views[-1].camera.fx == pytest.approx(270, rel=0.01)
    assert views[-1].camera.distortion[0] == pytest.approx(-0.05, abs=0.015)
    three = [flag for _ in range(3) for flag in ("--camera", first / "camera.yaml")]
    assert "one for each" in refusal("map", "build", first, second, *three, "--out", tmp_path / "map")


def test_loose_photos_with_a_gap_are_two_parts_too(cut, tmp_path):
    (tmp_path / "photos").mkdir()
    for number, row in enumerate([0, 6, 12, 18, 24, 29, 30, 36, 42, 49]):
        shutil.copy(cut / f"rgb/{row:06d}.jpg", tmp_path / f"photos/photo-{number}.jpg")
    said = cli(
        "map", "build", tmp_path / "photos", "--camera", cut / "camera.yaml", "--out", tmp_path / "map"
    )
    assert "photo-6.jpg to photo-9.jpg" in said and info(tmp_path / "map")["views"] == 6


def test_extending_adds_what_connects_and_names_what_does_not(map_of, survey, cut, tmp_path):
    north = altered(survey, tmp_path / "north", order=range(4, 13))
    said = cli("map", "extend", map_of(north), cut, "--out", tmp_path / "map")
    added, truth = MapStore(tmp_path / "map").views()[9:], read_trajectory(cut / "groundtruth.txt")
    assert len(added) >= 5 and added[-1].time_s < 3 and "left out" in said
    assert all(
        np.allclose(v.world_from_camera.translation, truth.at(v.time_s).translation, atol=0.01) for v in added
    )
    south = altered(cut, tmp_path / "south", order=range(30, 50))
    assert "could be placed" in refusal("map", "extend", map_of(north), south, "--out", tmp_path / "other")


def test_the_check_removes_the_views_beside_a_misplaced_frame(cut, tmp_path, monkeypatch):
    """One stretch of views is lifted off its points, as a fault in the solver might leave it."""
    localize, lifted = publishing.localize_held_out, []

    def with_a_fault(folder, reconstruction, captures, *more):
        time_s, views = captures[0].held_out[2].time_s, list(reconstruction.views)
        after = np.searchsorted([view.time_s for view in views], time_s)
        for row in (after - 1, after):
            turned = views[row].world_from_camera @ Rigid(cv2.Rodrigues(np.array([0.5, 0, 0]))[0])
            views[row] = replace(views[row], world_from_camera=turned)
            lifted.append(views[row].name)
        return localize(folder, replace(reconstruction, views=views), captures, *more)

    monkeypatch.setattr(publishing, "localize_held_out", with_a_fault)
    quality = (
        MapBuilder(tmp_path / "map", BuildSettings(surface=None))
        .build(open_recording(altered(cut, tmp_path / "north", order=range(30))))
        .quality
    )
    assert {(fault.kind, fault.removed) for fault in quality.self_check.faults} == {("misplaced", True)}
    assert set(lifted).isdisjoint(view.name for view in MapStore(tmp_path / "map").views())
    assert "misplaced" in quality.left_out[0].reason


def test_an_older_map_in_pieces_is_found_out(room_map):
    whole = MapStore(room_map).reconstruction()
    assert len(examine_stored(whole).parts) == 1 and not examine_stored(whole).self_check.faults

    seen, change = whole.observations, Similarity(0.1, translation=np.array([5.0, 0, 0]))
    is_late = np.bincount(seen.points, seen.views) / np.bincount(seen.points) >= 12
    torn = replace(
        whole,
        views=whole.views[:12] + whole.moved(change).views[12:],
        points=np.where(is_late[:, None], change.apply(whole.points), whole.points),
        observations=seen[is_late[seen.points] == (seen.views >= 12)],
    )
    quality = examine_stored(torn)
    assert len(quality.parts) == 2 and {fault.kind for fault in quality.self_check.faults} == {
        "jump",
        "scale break",
    }


def test_a_far_point_does_not_flatten_a_plot():
    points = np.vstack([np.random.default_rng(0).normal(size=(50, 3)), [[1e6, 0, 0]]])
    drawn = near_paths(points, np.zeros((1, 3)))
    assert drawn[:-1].mean() > 0.9 and not drawn[-1]
