import av
import numpy as np

from slam_core.geometry.camera import Camera
from slam_io.recordings.sources import open_recording
from tests.slam_io.making import Notes, gradient, texture, unlike, write_video


def test_record3ds_video_gives_its_colour_half_and_its_intrinsics(tmp_path):
    path = write_video(tmp_path / "a.mp4", [np.hstack([0 * gradient(), gradient()])])
    path.write_bytes(path.read_bytes() + b'{"intrinsicMatrix":[70,0,0,0,71,0,30,22,1]}\0')
    (frame,) = recording = open_recording(path)
    assert recording.calibrated and frame.camera == Camera(64, 48, 70, 71, 30, 22)
    assert unlike(frame.colour(), gradient()) < 4


def test_of_several_streams_the_largest_that_is_not_depth_is_used(tmp_path):
    with av.open(str(tmp_path / "a.mkv"), "w") as container:
        kinds = [(128, "gray16le"), (48, "yuv420p"), (64, "yuv420p")]
        streams = [
            container.add_stream("ffv1", 10, width=w, height=48, pix_fmt=pixels) for w, pixels in kinds
        ]
        for stream in streams:
            for frame in (av.VideoFrame.from_ndarray(gradient(), "bgr24"), None):
                container.mux(stream.encode(frame))
    (frame,) = open_recording(tmp_path / "a.mkv", progress=(said := Notes()))
    assert frame.size == (64, 48) and "several video streams, and number 2 is used" in said.text


def test_a_video_that_ends_early_says_so(tmp_path):
    path = write_video(tmp_path / "a.mkv", [texture(64, 48, seed) for seed in range(40)])
    assert len(list(open_recording(path, progress=(said := Notes())))) == 40 and "ends after" not in said.text
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert len(list(open_recording(path, progress=said))) < 25 and "s of 4.0 s" in said.text
