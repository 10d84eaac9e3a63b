import av
import numpy as np
import pytest

from slam_core.errors import InputError
from slam_core.geometry.camera import Camera
from slam_io.calibration.files import write_calibration
from slam_io.recordings.sources import open_recording
from slam_lab.scenes.altering import altered, as_phone_video
from tests.slam_io.making import Notes, gradient, texture, unlike, write_video
from tests.support import CAMERA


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


@pytest.mark.parametrize("suffix", ["avi", "ts"])
def test_b_frames_and_joined_files_lose_no_frame(tmp_path, suffix):
    with av.open(str(path := tmp_path / f"a.{suffix}"), "w") as container:
        stream = container.add_stream("libx264", 10, {"bf": "2", "b_strategy": "0"}, width=64, height=48)
        for frame in (*(av.VideoFrame.from_ndarray(gradient(), "bgr24") for _ in range(12)), None):
            container.mux(stream.encode(frame))
    copies = 2 if suffix == "ts" else 1
    path.write_bytes(path.read_bytes() * copies)
    assert np.diff([frame.time_s for frame in open_recording(path)]) == pytest.approx(
        [0.1] * (12 * copies - 1)
    )


def test_a_video_that_ends_early_says_so(tmp_path):
    path = write_video(tmp_path / "a.mkv", [texture(64, 48, seed) for seed in range(40)])
    assert len(list(open_recording(path, progress=(said := Notes())))) == 40 and "ends after" not in said.text
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert len(list(open_recording(path, progress=said))) < 25 and "s of 4.0 s" in said.text


@pytest.fixture(scope="module")
def clip(visit, tmp_path_factory):
    return altered(visit, tmp_path_factory.mktemp("clip"), order=range(8))


@pytest.mark.parametrize(
    ("name", "turns", "codec", "pixels"),
    [
        ("a.mp4", 1, "libx264", "yuv420p"),
        ("b.MOV", 3, "libx265", "yuv420p10le"),
        ("c.mp4", 2, "libx264", "yuv420p"),
    ],
)
def test_phone_videos_come_upright_at_their_own_times(clip, tmp_path, name, turns, codec, pixels):
    frames = list(
        open_recording(as_phone_video(clip, tmp_path / name, turns, codec, pixels), clip / "camera.yaml")
    )
    expected = [frame for number, frame in enumerate(open_recording(clip)) if number != 5]
    assert np.allclose([frame.time_s for frame in frames], [frame.time_s for frame in expected], atol=1e-3)
    assert frames[0].camera == CAMERA
    assert unlike(frames[6].grey(), expected[6].grey()) < 4


def test_a_calibration_of_the_sensor_is_turned_with_the_clip(clip, tmp_path):
    upright = Camera(480, 360, 375.0, 380.0, 230.0, 170.0)
    write_calibration(tmp_path / "sensor.yaml", upright.turned(-1))
    assert (
        next(iter(open_recording(as_phone_video(clip, tmp_path / "a.mp4"), tmp_path / "sensor.yaml"))).camera
        == upright
    )


def test_a_video_that_is_cut_short_is_refused(clip, tmp_path):
    path = as_phone_video(clip, tmp_path / "a.mp4")
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(InputError, match="copied whole"):
        open_recording(path)
