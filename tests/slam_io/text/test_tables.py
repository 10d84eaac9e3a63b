import numpy as np
import pytest

from slam_core.errors import InputError
from slam_io.logs.attitude import read_attitude
from slam_io.logs.gps import read_gps
from slam_io.logs.poses import read_trajectory
from slam_io.text.tables import read_table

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


def test_a_spreadsheets_error_is_not_taken_for_a_comment(tmp_path):
    (tmp_path / "log.csv").write_text("time,value\n#REF!,1\n2,3\n4,5\n")
    with pytest.raises(InputError, match="line 2"):
        read_table(tmp_path / "log.csv").times_s(0)


def test_a_cell_may_span_lines_and_hold_a_stray_byte(tmp_path):
    (tmp_path / "log").write_bytes('note,x,y\n"déjà\nvu",1,2\n'.encode() + b"caf\xe9,3,4\n")
    table = read_table(tmp_path / "log")
    assert table.texts(0) == ["déjà vu", "café"] and table.line_numbers == [2, 4]
