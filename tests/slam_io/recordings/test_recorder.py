import pytest

from slam_core.errors import InputError
from slam_core.geometry.camera import Camera
from slam_io.recordings.recorder import Recorder
from slam_io.recordings.recording import Frame, Recording
from slam_io.recordings.sources import open_recording
from tests.cameras import noise_picture


def test_a_failed_write_keeps_the_earlier_frames_and_is_reported_afterwards(tmp_path):
    camera = Camera.centred(64, 48, 50.0)
    frames = [Frame(number / 30, "", camera, (64, 48), lambda _: noise_picture()) for number in range(6)]
    recording = Recording("camera", lambda: iter(frames), None, calibrated=True)
    recorder = Recorder(tmp_path, recording)
    (tmp_path / "rgb/000003.png").mkdir()
    for frame in frames:
        recorder.add(frame)
    recorder.close()
    assert [frame.time_s for frame in open_recording(tmp_path)] == [0, 1 / 30, 2 / 30]
    with pytest.raises(InputError, match="only the first 3 frames"):
        recording.incidents.raise_failure()
