"""The first seconds of a map on real video."""

import itertools

import pytest

from slam_client.sessions.session import Session
from slam_client.settings import ClientSettings
from slam_core.geometry.trajectory import Trajectory
from slam_io.logs.poses import read_trajectory
from slam_io.recordings.sources import open_recording
from slam_lab.evaluation import evaluate


@pytest.mark.parametrize("start", [0, 2, 4, 7])
def test_an_unknown_rolling_shutter_does_not_mirror_the_path_when_a_turn_reverses(data, start):
    """The camera turns steadily for 45 frames, which hardly shows the readout time, and then turns back."""
    frames = list(itertools.islice(open_recording(data / "tum-rpy"), start, 62))
    with Session(frames[0].camera, settings=ClientSettings(pace="lockstep")) as session:
        for frame in frames:
            session.track(frame.grey(), frame.time_s)
        path = Trajectory.of((pose.time_s, pose.local_from_camera) for pose in session.finish())
    # The similarity is fitted to the positions, so a path of the wrong shape shows in the orientations.
    found = evaluate(path, read_trajectory(data / "tum-rpy/groundtruth.txt"), "similarity").figures()
    assert found["median_deg"] < 14
