from functools import reduce
from operator import xor

import numpy as np

from slam_io.logs.gps import read_gps


def test_nmea_crosses_midnight_and_drops_bad_checksums(tmp_path):
    (tmp_path / "log").write_text(
        "$GPRMC,235959.00,A,3351.000,S,07030.000,W,0,0,311220,,\n"
        "$GPGGA,000000.00,1111.000,N,01111.000,E,1,05,1,5,M,1,M,,*00\n"
        "$GNGGA,000001.00,3351.000,S,07030.000,W,1,05,1,500.0,M,30.0,M,,\n"
    )
    track = read_gps(tmp_path / "log")
    assert track.times_s.tolist() == [1609459199, 1609459201]
    assert np.allclose(track.rows[1, :3], [-33.85, -70.5, 530]) and track.heights == "ellipsoid"


def test_nmea_among_binary_messages(tmp_path):
    def sentence(second):
        body = f"GNGGA,10220{second}.00,4800.000,N,01130.000,E,1,09,0.9,500.0,M,47.0,M,,"
        return f"${body}*{reduce(xor, body.encode()):02X}\r\n".encode()

    binary = b"\xb5\x62\x01\x07" + bytes(90) + b"$\xff"
    (tmp_path / "log").write_bytes(binary + sentence(0) + binary + sentence(1)[:-14] + binary + sentence(2))
    track = read_gps(tmp_path / "log")
    assert np.diff(track.times_s).tolist() == [2] and track.rows[:, :3].tolist() == [[48, 11.5, 547]] * 2
