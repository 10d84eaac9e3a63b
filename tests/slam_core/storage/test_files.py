import os
import stat

import pytest

from slam_core.storage.files import write_text


@pytest.mark.parametrize("nameless", [True, False])
def test_a_file_is_synced_before_it_has_a_name_and_its_folder_after(tmp_path, monkeypatch, nameless):
    """What the folder holds at each sync is what `kill -9` at that moment would leave."""
    if not nameless:
        monkeypatch.setattr("slam_core.storage.files._open_nameless", lambda folder: None)
    elif not hasattr(os, "O_TMPFILE"):
        pytest.skip("needs Linux")
    (path := tmp_path / "file").write_text("old")
    mode, seen = path.stat().st_mode, []

    def sync(descriptor):
        seen.append(
            (stat.S_ISDIR(os.fstat(descriptor).st_mode), len(list(tmp_path.iterdir())), path.read_text())
        )

    monkeypatch.setattr(os, "fsync", sync)
    write_text(path, "new")
    assert seen == [(False, 1 if nameless else 2, "old"), (True, 1, "new")] and path.stat().st_mode == mode
