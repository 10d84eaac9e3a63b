import pytest

from slam_core.errors import InputError
from slam_lab.network.profiles import PROFILES, read_profile


@pytest.mark.parametrize(
    ("text", "message"), [("up_kbps = -1", "up_kbps is -1"), ("speed = 1", "speed"), ("= 1", "own.toml")]
)
def test_bad_profiles_are_named(tmp_path, text, message):
    (tmp_path / "own.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        read_profile(str(tmp_path / "own.toml"))
    assert set(PROFILES) == {"wifi", "4g", "3g", "edge", "flaky"}
