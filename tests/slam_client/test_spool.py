import tempfile
import tracemalloc

import numpy as np

from slam_client.spool import Spool


def filled(count):
    spool = Spool()
    for number in range(count):
        spool.append(np.full(100, number))
    return spool


def test_items_come_back_in_order_and_take_no_memory():
    tracemalloc.start()
    spool = filled(5_050)
    held_bytes = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held_bytes < 200_000, "the items have 4 MB"
    assert len(spool) == 5_050
    assert [item[0] for item in spool] == [item[-1] for item in spool] == list(range(5_050))


def test_without_a_temporary_folder_nothing_is_lost(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    assert [item[0] for item in filled(250)] == list(range(250))
