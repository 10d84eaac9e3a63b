import pytest

from loc_server.service.places.versions import Versions
from slam_core.errors import InputError
from slam_core.geometry.transforms import Similarity
from slam_core.maps.annotation_file import AnnotationFile
from slam_core.maps.store import MapStore
from tests.small_maps import label, linked_to, small_map


def seed_of(folder):
    return MapStore(folder).views()[0].world_from_camera.translation[0]


def test_restoring_a_scaled_map_takes_old_and_new_content_back_and_can_be_undone(tmp_path):
    old = small_map(folder := tmp_path / "hall")
    content = AnnotationFile(folder)
    content.add([label("old", (1, 2, 3))])
    versions = Versions(folder, tmp_path / "hall.place")
    with pytest.raises(InputError, match="no earlier version"):
        versions.restore()
    with versions.changing():
        small_map(folder, seed=1, lineage=linked_to(old, Similarity(2.0)))
    content.add([label("new", (4, 4, 4))])
    for seed, positions in [(0, [1, 2, 3, 2, 2, 2]), (1, [2, 4, 6, 4, 4, 4])] * 2:
        versions.restore()
        assert seed_of(folder) == seed
        assert [value for each in content.read() for value in each.vertices.ravel()] == positions


def test_a_change_that_keeps_the_views_keeps_the_older_version_and_a_crash_loses_none(tmp_path):
    small_map(folder := tmp_path / "hall")
    versions = Versions(folder, tmp_path / "hall.place")
    never_left = versions.changing()
    never_left.__enter__()
    small_map(folder, seed=1)
    restarted = Versions(folder, tmp_path / "hall.place")
    with restarted.changing():
        small_map(folder, seed=1, arrays={"patches/more": [1.0]})
    restarted.restore()
    assert seed_of(folder) == 0
