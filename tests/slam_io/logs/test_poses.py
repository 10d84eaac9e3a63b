import numpy as np
import pytest

from slam_io.logs.poses import read_trajectory


def test_tum_kitti_and_euroc_give_the_same_pose(tmp_path):
    texts = ["0 1 2 3 0 0 1 0", "-1 0 0 1 0 -1 0 2 0 0 1 3", "0,1,2,3,0,0,0,1" + ",0" * 9]
    for text in texts:
        (tmp_path / "poses").write_text(text)
        assert np.allclose(
            read_trajectory(tmp_path / "poses").pose(0).matrix[:3],
            [[-1, 0, 0, 1], [0, -1, 0, 2], [0, 0, 1, 3]],
        )


@pytest.mark.parametrize(
    "row", ["1.4e18;1;2;3;1;0;0;0;", '"1400000000000000000","1","2","3","1","0","0","0",""']
)
def test_a_vins_result_that_a_spreadsheet_saved(tmp_path, row):
    (tmp_path / "poses").write_text(row)
    assert np.allclose(read_trajectory(tmp_path / "poses").rotations, np.eye(3))
