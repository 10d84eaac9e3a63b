import av
import numpy as np
import pytest

from map_builder.scanning.confined import open_confined
from slam_core.errors import InputError
from slam_core.runtime.confinement import confinement_gap
from slam_core.runtime.progress import SILENT
from slam_io.recordings.scans.format import VIDEO
from slam_io.recordings.scans.writing import ScanWriter
from slam_io.recordings.sources import open_recording


@pytest.fixture
def scan(tmp_path):
    """An uploaded video of one second, at 60 frames a second, which gets redder."""
    with av.open(tmp_path / "clip.mp4", "w") as container:
        stream = container.add_stream("mpeg4", 60, width=64, height=48)
        for number in range(60):
            picture = np.full((48, 64, 3), (0, 0, 4 * number), np.uint8)
            container.mux(stream.encode(av.VideoFrame.from_ndarray(picture, "bgr24")))
        container.mux(stream.encode())
    content = (tmp_path / "clip.mp4").read_bytes()
    writer = ScanWriter.create(tmp_path / "scan", len(content))
    writer.add_video(0, content)
    writer.finish()
    return writer.folder


def test_the_decoder_gives_a_videos_own_pixels_at_a_bounded_rate(scan):
    expected = list(open_recording(scan))[::2]
    frames = list(open_confined(scan, 10, SILENT))
    assert [(frame.time_s, frame.camera) for frame in frames] == [(f.time_s, f.camera) for f in expected]
    assert np.array_equal(frames[-1].colour(), expected[-1].colour())


def test_a_video_that_is_too_long_is_refused_before_its_frames(scan):
    with pytest.raises(InputError, match=r"limit of 0\.5 s"):
        open_confined(scan, 0.5, SILENT)


@pytest.mark.skipif(bool(confinement_gap()), reason=str(confinement_gap()))
def test_an_upload_that_leads_to_another_file_reaches_nothing(scan):
    (scan / VIDEO).unlink()
    (scan / VIDEO).symlink_to(scan.parent / "clip.mp4")
    assert open_recording(scan).length == 60
    with pytest.raises(InputError, match="not a video that can be decoded"):
        open_confined(scan, 10, SILENT)
