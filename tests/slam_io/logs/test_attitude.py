import numpy as np

from slam_io.logs.attitude import read_attitude
from tests.slam_io.making import Notes


def test_an_assumed_north_and_a_doubtful_unit_are_noted(tmp_path):
    (tmp_path / "log").write_text("time,heading\n0,1.5\n1,3.1\n")
    assert not read_attitude(tmp_path / "log", None, True, said := Notes()).magnetic
    assert "true north" in said.notes[0] and "[rad]" in said.notes[1]


def test_magnetic_headings_are_turned_by_the_declination(tmp_path):
    (tmp_path / "log").write_text("time,magnetic_heading\n0,80\n")
    assert read_attitude(tmp_path / "log").magnetic
    assert np.allclose(read_attitude(tmp_path / "log", 10.0).at(0)[:, 2], [1, 0, 0])
