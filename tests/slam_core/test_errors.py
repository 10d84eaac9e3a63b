from pathlib import Path

from slam_core.errors import InputError


def test_a_message_never_shows_the_login_of_a_url():
    url = "rtsp://viewer:p@ss@localhost:554/live"
    assert str(InputError(f"{url} or {Path(url)}")) == "rtsp://localhost:554/live or rtsp:/localhost:554/live"


def test_a_very_long_message_keeps_its_cause_and_its_remedy():
    text = str(InputError(f"cause {'x' * 10_000}: remedy"))
    assert text.startswith("cause") and text.endswith("remedy") and len(text) < 1300
