import numpy as np
import pytest

from slam_io.logs.gps import read_gps
from slam_io.logs.poses import read_trajectory

ROW = "1 2 3 0.6 0 0 0.8"


@pytest.mark.parametrize(
    "above",
    [
        "# a walk through the kitchen on the second day, all of it in metres",
        "# it took some time to walk round the whole of the second floor",
        "# timestamp tx ty tz qx qy qz qw\n# these eight words are not the file's header",
        "time x y z qx qy qz qw\ns m m m - - - -",
        "# time [s] x [m] y [m] z [m] qx qy qz qw",
    ],
)
@pytest.mark.parametrize("delimiter", [" ", ","])
def test_comments_and_units_above_the_rows(tmp_path, above, delimiter):
    above = above if "kitchen" in above else above.replace(" ", delimiter).replace(",[", " [")
    (tmp_path / "file").write_text(above + f"\n0.5 {ROW}\n".replace(" ", delimiter))
    poses = read_trajectory(tmp_path / "file")
    assert np.allclose(
        [*poses.times_s, *poses.positions[0], *poses.pose(0).quaternion], [0.5, 1, 2, 3, 0.6, 0, 0, 0.8]
    )


def test_a_header_within_a_comment_and_named_units_are_obeyed(tmp_path):
    (tmp_path / "a").write_text(f"# format: time x y z qw qx qy qz as we like it\n0.5 {ROW}\n")
    assert np.allclose(read_trajectory(tmp_path / "a").pose(0).quaternion, [0, 0, 0.8, 0.6])
    (tmp_path / "b").write_text(
        "time,lat,lon,altitude\n[ms],[deg],[deg],[ft]\n500,55,13,100\n502,55,13,100\n"
    )
    track = read_gps(tmp_path / "b")
    assert track.times_s[0] == 0.5 and track.rows[0, 2] == pytest.approx(30.48)


@pytest.mark.parametrize("units", [",-,-,-", "UTC,°N,°E,m asl", "s,1,1,m", "hh:mm:ss,dd,dd,"])
def test_any_row_of_units_is_passed_over(tmp_path, units):
    (tmp_path / "log").write_text(f"time,lat,lon,height\n{units}\n1,50.5,10,7\n2,50.5,10,N/A\n")
    track = read_gps(tmp_path / "log")
    assert track.times_s.tolist() == [1, 2] and track.rows[0, :3].tolist() == [50.5, 10, 7]
