from datetime import timedelta

import pytest

from loc_server.service.access import certificates
from loc_server.service.access.kept import kept_certificate, kept_folder, kept_token
from slam_core.errors import InputError


@pytest.fixture(autouse=True)
def state_home(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))


def test_each_host_keeps_its_certificate_and_each_folder_its_tokens_where_no_one_else_can_read(tmp_path):
    def secrets():
        tokens = [kept_token(tmp_path / name, role) for name in "ab" for role in ("guest", "editor")]
        return [kept_certificate("127.0.0.1"), kept_certificate("ar.example"), *tokens]

    first = secrets()
    assert secrets() == first and len(set(first)) == 6 and first[1].host_names == ["ar.example"]
    assert not any(path.stat().st_mode & 0o077 for path in [kept_folder(), *kept_folder().iterdir()])


@pytest.mark.parametrize(
    "spoil", [lambda path: path.write_bytes(path.read_bytes()[:-9]), lambda path: path.chmod(0o644)]
)
def test_what_is_cut_short_or_was_open_to_others_is_replaced(spoil, tmp_path):
    before = kept_certificate("127.0.0.1"), kept_token(tmp_path, "guest")
    for path in kept_folder().iterdir():
        spoil(path)
    after = kept_certificate("127.0.0.1"), kept_token(tmp_path, "guest")
    assert not set(before) & set(after)
    assert after == (kept_certificate("127.0.0.1"), kept_token(tmp_path, "guest"))


def test_a_certificate_is_renewed_before_it_expires(monkeypatch):
    monkeypatch.setattr(certificates, "_LIFE", timedelta(days=3))
    assert kept_certificate("127.0.0.1") != kept_certificate("127.0.0.1")


def test_a_state_folder_that_cannot_be_made_is_named(tmp_path):
    (tmp_path / "state").touch()
    with pytest.raises(InputError, match="XDG_STATE_HOME"):
        kept_certificate("127.0.0.1")
