"""Every table reader gives the same result however a file was saved."""

from functools import reduce
from operator import xor

import numpy as np
import pytest

from slam_core.errors import InputError, LimitError
from slam_core.storage.reading import read_text
from slam_io.logs.attitude import read_attitude
from slam_io.logs.gps import read_gps
from slam_io.logs.poses import read_trajectory
from slam_io.models.buildings import read_buildings
from slam_io.text.tables import read_table
from tests.slam_io.making import Notes

START = 1_700_000_000
POSES = (
    "timestamp tx ty tz qx qy qz qw",
    [[1.5 + n, -2.25, 0.5, 0.0, 0.6, 0.0, 0.8] for n in range(3)],
    lambda path: read_trajectory(path),
    "positions",
)
GPS = ("time latitude longitude altitude", [[55.5 + n / 8, 13.25, 37.5] for n in range(3)], read_gps, "rows")
COMPASS = ("time true_heading", [[10.5 + n] for n in range(3)], read_attitude, "rotations")

TIMES = {
    "s": lambda n: f"{START + n / 2}",
    "ms": lambda n: f"{START * 1000 + n * 500}",
    "ns": lambda n: f"{START * 10**9 + n * 5 * 10**8}",
    "iso": lambda n: f"2023-11-14T22:13:{20 + n / 2:04.1f}Z",
    "zoned": lambda n: f"2023-11-14 23:13:{20 + n / 2:04.1f}+01:00",
}
SAVED = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-le"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "tabs": lambda text: text.replace(",", "\t").encode(),
    "spaces": lambda text: text.replace(",", "  ").encode(),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "empty rows": lambda text: text.replace("\n", "\n\n,,,\n").encode(),
    "title": lambda text: ("Walk round the café, 2 of 3\n" + text).encode("cp1252"),
    "upper case": lambda text: text.upper().encode(),
    "quoted": lambda text: "".join('"' + line.replace(",", '","') + '"\n' for line in text.split()).encode(),
}


def table(header, rows, stamp=TIMES["s"]):
    return (
        header.replace(" ", ",")
        + "\n"
        + "".join(",".join([stamp(n), *map(str, row)]) + "\n" for n, row in enumerate(rows))
    )


@pytest.mark.parametrize("kind", [POSES, GPS, COMPASS], ids=["poses", "gps", "compass"])
@pytest.mark.parametrize("variant", [*SAVED, *TIMES])
def test_variants_read_alike(tmp_path, kind, variant):
    header, rows, read, field = kind
    (tmp_path / "plain").write_text(table(header, rows))
    (tmp_path / "odd").write_bytes(
        SAVED.get(variant, str.encode)(table(header, rows, TIMES.get(variant, TIMES["s"])))
    )
    plain, odd = read(tmp_path / "plain"), read(tmp_path / "odd")
    assert np.allclose(odd.times_s - START, [0, 0.5, 1], atol=1e-5)
    assert np.array_equal(getattr(odd, field), getattr(plain, field))


def test_tum_kitti_and_euroc_give_the_same_pose(tmp_path):
    texts = ["0 1 2 3 0 0 1 0", "-1 0 0 1 0 -1 0 2 0 0 1 3", "0,1,2,3,0,0,0,1" + ",0" * 9]
    for text in texts:
        (tmp_path / "poses").write_text(text)
        assert np.allclose(
            read_trajectory(tmp_path / "poses").pose(0).matrix[:3],
            [[-1, 0, 0, 1], [0, -1, 0, 2], [0, 0, 1, 3]],
        )


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_trajectory, "0 1 2 3 0 0 0 1\n1 1 x 3 0 0 0 1\n", "line 2: 'x' is not a finite number"),
        (read_trajectory, "0 1 2 3 0 0 0 1\n1 1 2 3 0 0 0 1\n2 1 2\n", "line 3: 3 values"),
        (read_trajectory, "0 1 2 3 0 0 0 0\n", "quaternion has length 0"),
        (read_trajectory, "", "no rows of numbers"),
        (read_gps, "0,55.7,13.2\n1,55.8,13.2\n", "their order cannot be guessed"),
        (read_gps, "time,lat,lon\n0,151.2,-33.8\n", "seem swapped"),
        (read_gps, "time,lat,lon\n0,5200000,500000\n", "projected metres"),
        (read_gps, "time,easting,northing\n0,500000,5200000\n", "--crs"),
        (read_gps, '<!DOCTYPE gpx [<!ENTITY a SYSTEM "file:///dev/null">]><gpx>&a;</gpx>', "entities"),
        (read_attitude, "time,heading\n0,10\n", "from which north"),
    ],
)
def test_faults_are_named(tmp_path, read, text, message):
    (tmp_path / "file").write_text(text)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "file")


def test_the_size_is_checked_before_reading(tmp_path):
    with (tmp_path / "huge").open("wb") as stream:
        stream.truncate(2**30)
    with pytest.raises(LimitError, match="over the limit of 256 MiB"):
        read_text(tmp_path / "huge")


def test_magnetic_headings_are_turned_by_the_declination(tmp_path):
    (tmp_path / "log").write_text("time,magnetic_heading\n0,80\n")
    assert read_attitude(tmp_path / "log").magnetic
    assert np.allclose(read_attitude(tmp_path / "log", 10.0).at(0)[:, 2], [1, 0, 0])


def test_nmea_crosses_midnight_and_drops_bad_checksums(tmp_path):
    (tmp_path / "log").write_text(
        "$GPRMC,235959.00,A,3351.000,S,07030.000,W,0,0,311220,,\n"
        "$GPGGA,000000.00,1111.000,N,01111.000,E,1,05,1,5,M,1,M,,*00\n"
        "$GNGGA,000001.00,3351.000,S,07030.000,W,1,05,1,500.0,M,30.0,M,,\n"
    )
    track = read_gps(tmp_path / "log")
    assert track.times_s.tolist() == [1609459199, 1609459201]
    assert np.allclose(track.rows[1, :3], [-33.85, -70.5, 530]) and track.heights == "ellipsoid"


def test_a_spreadsheets_error_is_not_taken_for_a_comment(tmp_path):
    (tmp_path / "log.csv").write_text("time,value\n#REF!,1\n2,3\n4,5\n")
    with pytest.raises(InputError, match="line 2"):
        read_table(tmp_path / "log.csv").times_s(0)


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


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ('x,y\n"1,412",48.0001\n', 1412),
        ('x,y\n"1,412","48,0001"\n', 1.412),
        ("x;y\n1,412;3\n", 1.412),
        ("x;y\n1.412;0,25\n", 1412),
        ("x;y\n5.200.000,5;3\n", 5_200_000.5),
        ('x,y\n"5,200,000.5",3\n', 5_200_000.5),
        ("x;y\n1 412,5;3\n", 1412.5),
        ("x,y\n1.412,3\n", 1.412),
    ],
)
def test_grouped_digits_are_told_from_decimals_by_the_other_numbers(tmp_path, text, value):
    (tmp_path / "file").write_text(text)
    assert read_table(tmp_path / "file").numbers(0)[0, 0] == value


def test_a_number_that_stays_ambiguous_is_refused(tmp_path):
    (tmp_path / "file").write_text('x,y\n"1,412",3\n')
    with pytest.raises(InputError, match=r"line 2: '1,412' may be 1412 or 1\.412"):
        read_table(tmp_path / "file").numbers(0)


def test_nmea_among_binary_messages(tmp_path):
    def sentence(second):
        body = f"GNGGA,10220{second}.00,4800.000,N,01130.000,E,1,09,0.9,500.0,M,47.0,M,,"
        return f"${body}*{reduce(xor, body.encode()):02X}\r\n".encode()

    binary = b"\xb5\x62\x01\x07" + bytes(90) + b"$\xff"
    (tmp_path / "log").write_bytes(binary + sentence(0) + binary + sentence(1)[:-14] + binary + sentence(2))
    track = read_gps(tmp_path / "log")
    assert np.diff(track.times_s).tolist() == [2] and track.rows[:, :3].tolist() == [[48, 11.5, 547]] * 2


def test_labels_in_a_legacy_code_page_are_warned_of(tmp_path):
    outline = '{"type": "Polygon", "coordinates": [[[0, 1], [1, 1], [1, 2], [0, 1]]]}'
    text = f'{{"properties": {{"name": "Café"}}, "geometry": {outline}}}'
    for encoding, warned in (("utf-8", False), ("cp1252", True)):
        (tmp_path / "file").write_text(text, encoding)
        assert read_buildings(tmp_path / "file", said := Notes())[0].name == "Café"
        assert ("not in UTF-8" in said.text) == warned


@pytest.mark.parametrize("units", [",-,-,-", "UTC,°N,°E,m asl", "s,1,1,m", "hh:mm:ss,dd,dd,"])
def test_any_row_of_units_is_passed_over(tmp_path, units):
    (tmp_path / "log").write_text(f"time,lat,lon,height\n{units}\n1,50.5,10,7\n2,50.5,10,N/A\n")
    track = read_gps(tmp_path / "log")
    assert track.times_s.tolist() == [1, 2] and track.rows[0, :3].tolist() == [50.5, 10, 7]


def test_a_cell_may_span_lines_and_hold_a_stray_byte(tmp_path):
    (tmp_path / "log").write_bytes('note,x,y\n"déjà\nvu",1,2\n'.encode() + b"caf\xe9,3,4\n")
    table = read_table(tmp_path / "log")
    assert table.texts(0) == ["déjà vu", "café"] and table.line_numbers == [2, 4]


@pytest.mark.parametrize(
    "row", ["1.4e18;1;2;3;1;0;0;0;", '"1400000000000000000","1","2","3","1","0","0","0",""']
)
def test_a_vins_result_that_a_spreadsheet_saved(tmp_path, row):
    (tmp_path / "poses").write_text(row)
    assert np.allclose(read_trajectory(tmp_path / "poses").rotations, np.eye(3))
