"""Second visits, at night and to a look-alike, in maps that are built with no poses."""

import pytest

from benchmarks.harness import excerpt
from benchmarks.visits import by_stamps, poses_in
from tests.support import cli, needs_model

pytestmark = needs_model


@pytest.fixture(scope="module")
def day_map(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("gardens")
    cli(
        "map",
        "build",
        excerpt(data / "gardens-day-right", slice(60, 80), folder / "day"),
        "--out",
        folder / "map",
    )
    return folder / "map"


def localized(data, day_map, rows, folder):
    night = excerpt(data / "gardens-night-right", rows, folder / "night")
    cli("localize", night, "--map", day_map, "--out", folder / "poses.txt")
    return poses_in(folder / "poses.txt")


def test_the_night_is_localized_in_the_day(data, day_map, tmp_path):
    found = by_stamps(localized(data, day_map, slice(60, 80, 2), tmp_path), day_map)
    assert found["right"] >= 9 and found["wrong"] == 0


def test_other_stretches_get_no_fix(data, day_map, tmp_path):
    assert len(localized(data, day_map, slice(0, 40, 8), tmp_path)) == 0


def test_another_floor_of_the_tower_is_hardly_ever_taken_for_the_mapped_one(data, tmp_path):
    cli("map", "build", data / "tower-12", "--out", tmp_path / "map")
    said = cli("localize", data / "tower-15", "--map", tmp_path / "map", "--out", tmp_path / "poses.txt")
    assert len(poses_in(tmp_path / "poses.txt")) <= 3 and "look-alike" in said
