import pytest

from slam_io.models.buildings import read_buildings
from tests.slam_io.making import Notes, write_files


def test_heights_in_feet_are_converted_and_what_is_assumed_or_skipped_is_counted(tmp_path):
    outline = {"type": "Polygon", "coordinates": [[[0, 1], [1, 1], [1, 2], [0, 1]]]}
    features = [{"geometry": outline, "properties": {"height": h}} for h in ("12 m", "100 ft", "50'", None)]
    write_files(tmp_path, {"file": {"features": [*features, {"geometry": {"type": "Point"}}]}})
    buildings = read_buildings(tmp_path / "file", said := Notes())
    assert [building.height_m for building in buildings] == pytest.approx([12, 30.48, 15.24, 10])
    assert "skipped 1 features" in said.notes[0] and "1 outlines" in said.notes[1]


def test_labels_in_a_legacy_code_page_are_warned_of(tmp_path):
    outline = '{"type": "Polygon", "coordinates": [[[0, 1], [1, 1], [1, 2], [0, 1]]]}'
    text = f'{{"properties": {{"name": "Café"}}, "geometry": {outline}}}'
    for encoding, warned in (("utf-8", False), ("cp1252", True)):
        (tmp_path / "file").write_text(text, encoding)
        assert read_buildings(tmp_path / "file", said := Notes())[0].name == "Café"
        assert ("not in UTF-8" in said.text) == warned
