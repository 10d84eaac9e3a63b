import gc

import numpy as np
import pytest

from slam_core.storage.npy import read_array

LARGE = np.arange(60_000.0).reshape(-1, 3)


def saved_and_read(path, values, cut=0):
    np.save(path, values)
    path.write_bytes(path.read_bytes()[: -cut or None])
    with path.open("rb") as stream:
        return read_array(stream)


@pytest.mark.parametrize("values", [LARGE, LARGE.T, LARGE[:5].T.astype(np.float16), LARGE[:0], np.array(7)])
def test_an_array_comes_back_read_only(tmp_path, values):
    array = saved_and_read(tmp_path / "a.npy", values)
    assert np.array_equal(array, values) and array.dtype == values.dtype and not array.flags.writeable


def test_a_slice_outlives_its_array_and_its_file(tmp_path):
    rows = saved_and_read(tmp_path / "a.npy", LARGE)[-2:]
    (tmp_path / "a.npy").unlink()
    gc.collect()
    assert np.array_equal(rows, LARGE[-2:])


@pytest.mark.parametrize(("values", "cut"), [(np.array([{}]), 0), (LARGE, 8), (LARGE[:5], 8)])
def test_a_pickle_or_a_cut_file_is_refused(tmp_path, values, cut):
    with pytest.raises(ValueError):
        saved_and_read(tmp_path / "a.npy", values, cut)
