import pytest

from slam_core.errors import InputError
from slam_io.recordings.scans.format import LOG, VIDEO, Batch, FrameEntry, frame_file
from slam_io.recordings.scans.writing import ScanWriter


def batch(*times_s, motion=()):
    frames = [FrameEntry(time_s=time_s, width=64, height=48) for time_s in times_s]
    readings = [(time_s, 0, 0, 9.8, 0, 0, 0) for time_s in motion]
    return Batch(frames=frames, motion=readings), [str(time_s).encode() for time_s in times_s]


def test_a_batch_that_is_sent_twice_is_stored_once_and_one_out_of_order_is_refused(tmp_path):
    writer = ScanWriter.create(tmp_path)
    for sent in (
        batch(0, 0.1, motion=[0.05]),
        batch(0.2),
        batch(0, 0.1, motion=[0.05]),
        batch(motion=[0.05]),
    ):
        writer.add(*sent)
    with pytest.raises(InputError, match=r"above 0\.2 s"):
        writer.add(*batch(0.15, 0.3))
    assert ScanWriter(tmp_path).times_s == [0, 0.1, 0.2]
    assert (tmp_path / LOG).read_text().count("9.8") == 1


def test_what_a_crash_left_of_a_batch_is_replaced_and_a_pause_does_not_count_as_filming(tmp_path):
    ScanWriter.create(tmp_path).add(*batch(0, 0.5))
    (tmp_path / frame_file(2)).write_bytes(b"never acknowledged")
    with (tmp_path / LOG).open("a") as log:
        log.write('{"frames":[{"time_s":0.6,"wid')
    ScanWriter(tmp_path).add(*batch(60, 60.25))
    reopened = ScanWriter(tmp_path)
    assert reopened.times_s == [0, 0.5, 60, 60.25] and reopened.filmed_s() == 1.75
    assert (tmp_path / frame_file(2)).read_bytes() == b"60"
    with (tmp_path / LOG).open("a") as log:
        log.write('{"fra')
    ScanWriter(tmp_path).finish()
    assert ScanWriter(tmp_path).times_s == reopened.times_s


def test_a_video_takes_pieces_that_overlap_and_is_finished_only_when_whole(tmp_path):
    writer = ScanWriter.create(tmp_path, video_bytes=6)
    writer.add_video(0, b"abc")
    for refused, remedy in [
        (lambda: writer.add_video(4, b"ef"), "has 3 bytes"),
        (lambda: writer.add_video(3, b"defg"), "longer than was announced"),
        (lambda: writer.add(*batch(0)), "either frames or a video"),
        (writer.finish, "send the rest"),
    ]:
        with pytest.raises(InputError, match=remedy):
            refused()
    writer.add_video(2, b"cdef")
    writer.finish()
    writer.add_video(2, b"cdef")
    assert (tmp_path / VIDEO).read_bytes() == b"abcdef" and ScanWriter(tmp_path).header.finished
