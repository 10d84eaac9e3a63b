import shutil

import pytest

from loc_server.service.places.place import folder_of_places
from loc_server.service.statuses import UnknownMapError
from slam_core.errors import InputError
from slam_core.maps.annotation_file import AnnotationFile
from tests.small_maps import label, small_map


def test_maps_are_served_as_they_come_and_go_and_a_damaged_one_harms_no_other(tmp_path, places_of):
    catalogue = places_of().catalogue
    with pytest.raises(UnknownMapError, match="no map yet"):
        catalogue.maps[""]
    for name in ("hall", "broken"):
        small_map(tmp_path / name)
    (tmp_path / "broken/views.json").write_text("[]")
    catalogue.refresh()
    assert list(catalogue.maps) == ["hall"] and len(catalogue.places) == 2
    catalogue.rename(catalogue.find("hall"), "The  great\nhall")
    assert catalogue.maps["The great hall"] is catalogue.maps["hall"]
    assert places_of().catalogue.maps["hall"].describe(0).name == "The great hall"
    for name in ("hall", "hall.place"):
        shutil.rmtree(tmp_path / name)
    catalogue.refresh()
    assert not catalogue.maps


@pytest.mark.parametrize("name", ["../up", "/etc", "..", "a\\b", "<img src=x>", "--help", "厨房 🏠"])
def test_a_name_is_only_text(tmp_path, places_of, name):
    place = places_of().catalogue.create(name)
    assert [path.name for path in tmp_path.iterdir()] == [f"{place.id}.place"]
    assert places_of().catalogue.find(name).id == place.id


@pytest.mark.parametrize("name", ["", " \n", "x" * 81, "a\0b", "\x1b[2J", "HALL"])
def test_a_name_that_is_unprintable_or_taken_is_refused(tmp_path, places_of, name):
    small_map(tmp_path / "hall")
    with pytest.raises(InputError, match="choose another"):
        places_of().catalogue.create(name)


def test_deleting_a_place_leaves_nothing_of_it_and_all_of_the_others(tmp_path, places_of):
    for name in ("hall", "hall2"):
        small_map(tmp_path / name)
        AnnotationFile(tmp_path / name).add([label("door")])
    places = places_of()
    hall = places.catalogue.find("hall")
    scan = places.start_scan(hall, 100)[1]
    places.delete(hall)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["hall2", "hall2.annotations.json"]
    with pytest.raises(UnknownMapError, match="deleted"):
        places.add_video(scan, 0, b"\0\0\0\0ftyp")


def test_only_an_empty_folder_or_one_with_a_map_is_taken_for_places(tmp_path):
    small_map(tmp_path / "maps/hall")
    (tmp_path / "recording/rgb").mkdir(parents=True)
    others = [str(tmp_path / name) for name in ("maps/hall", "recording", "mistyped")]
    assert folder_of_places([*others, str(tmp_path / "maps")]) == (tmp_path / "maps", others)
    assert folder_of_places([f"{tmp_path}/new/"]) == (tmp_path / "new", []) and (tmp_path / "new").is_dir()
    with pytest.raises(InputError, match="one at a time"):
        folder_of_places([str(tmp_path / "new"), str(tmp_path / "maps")])
