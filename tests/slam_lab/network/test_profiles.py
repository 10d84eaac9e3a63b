import pytest

from slam_core.errors import InputError
from slam_lab.network.profiles import PROFILES, read_profile
from tests.small_maps import Notes


@pytest.mark.parametrize(
    ("text", "message"), [("up_kbps = -1", "up_kbps is -1"), ("speed = 1", "speed"), ("= 1", "own.toml")]
)
def test_bad_profiles_are_named(tmp_path, text, message):
    (tmp_path / "own.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        read_profile(str(tmp_path / "own.toml"))
    assert set(PROFILES) == {"wifi", "4g", "3g", "edge", "flaky"}


def test_a_trace_whose_unit_of_time_is_guessed_says_so(tmp_path):
    (tmp_path / "trace.csv").write_text("0,500,900\n10,400,800\n20,300,700\n")
    read_profile(str(tmp_path / "trace.csv"), notes := Notes())
    assert "read as milliseconds" in notes.text
