import pytest

from slam_core.storage import folders
from slam_core.storage.folders import HeldFolder, replacing_folder


def write(path, text):
    with replacing_folder(path) as fresh:
        (fresh / text).write_text(text)


@pytest.mark.parametrize("atomic", [True, False])
def test_a_replaced_folder_lasts_as_long_as_its_last_reader(tmp_path, monkeypatch, atomic):
    if not atomic:
        monkeypatch.setattr(folders, "_exchange", lambda first, second: False)
    write(path := tmp_path / "out[1]", "old")
    first, second = HeldFolder(path), HeldFolder(path)
    write(path, "new")
    first.close()
    with second.open("old") as stream:
        assert stream.read() == b"old" and not second.is_current
    second.close()
    assert [each.name for each in tmp_path.rglob("*")] == ["out[1]", "new"]


def test_a_writer_clears_what_a_killed_one_left_but_not_what_a_running_one_holds(tmp_path):
    (tmp_path / ".out.swap-0123abcd").mkdir()
    with replacing_folder(tmp_path / "out") as slow:
        (slow / "slow").touch()
        write(tmp_path / "out", "quick")
    assert [each.name for each in tmp_path.rglob("*")] == ["out", "slow"]
