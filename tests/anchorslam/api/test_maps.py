import shutil
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import KDTree

import anchorslam
from anchorslam import AnchorSlamError, Annotation
from tests.support import ROOT


@pytest.fixture
def room(room_map, tmp_path):
    return anchorslam.open_map(shutil.copytree(room_map, tmp_path / "room"))


def test_annotations_are_edited_on_disk(room):
    room.annotate(label := Annotation("label", np.ones(3), "first"))
    room.update_annotation(replace(label, text="second"))
    assert [each.text for each in anchorslam.open_map(room).annotations] == ["second"]
    with pytest.raises(AnchorSlamError, match="no annotation's id"):
        room.remove_annotation(label)
    room.remove_annotation(label.id)
    room.remove_annotation(label.id)
    assert room.annotations == []


def test_a_quad_is_placed_round_a_point(room):
    (quad,) = anchorslam.annotate(room, at=np.array([1.0, 2, 3]), quad=(0.4, 0.2), label="sign")
    assert np.allclose(quad.vertices.mean(axis=0), (1, 2, 3)) and room.annotations[0].id == quad.id
    assert np.allclose(np.linalg.norm(np.diff(quad.vertices[:3], axis=0), axis=1), (0.4, 0.2))
    with pytest.raises(AnchorSlamError, match="`at` has 2 numbers"):
        anchorslam.annotate(room, at=(1, 2), label="sign")


def test_the_point_at_a_pixel_projects_to_it(room):
    view = room.views[3]
    x, y, depth = view.world_from_camera.inverse().apply(room.point_at(view.name, 200, 150.5))
    assert depth > 1 and np.allclose(view.camera.pixels(np.array([[x, y]]) / depth), (200, 150.5), atol=0.1)


def test_a_compressed_map_has_some_of_the_points_and_a_coarse_one_none(tmp_path):
    shutil.unpack_archive(ROOT / "tests/samples/version-1.tar.xz", tmp_path, filter="data")
    whole, small, coarse = (
        anchorslam.open_map(tmp_path / kind) for kind in ("ordinary", "compressed", "coarse")
    )
    assert 0.9 < len(small.points) / small.info()["points"] <= 1  # A few of the points coincide.
    assert KDTree(whole.points).query(small.points)[0].max() < 0.01
    assert coarse.points.shape == (0, 3) and coarse.views and whole.surface is None


def test_export_refuses_an_unknown_format(room, tmp_path):
    anchorslam.export_map(room, str(tmp_path / "room.ply"))
    assert f"element vertex {len(room.points)}\n".encode() in (tmp_path / "room.ply").read_bytes()
    with pytest.raises(AnchorSlamError, match="format cannot be 'obj'"):
        anchorslam.export_map(room, tmp_path / "room.obj", format="obj")
