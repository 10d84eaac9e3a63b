import numpy as np
import pytest

import anchorslam
from anchorslam import AnchorSlamError, Camera, Trajectory
from tests.slam_io.making import numbered, write_video
from tests.support import random_pose


def test_a_camera_is_written_read_and_scaled(tmp_path):
    camera = Camera(640, 480, 500.0, 501.0, 320.5, 239.0, (0.1, -0.02))
    anchorslam.write_camera(path := str(tmp_path / "camera.yaml"), camera)
    assert anchorslam.read_camera(path) == camera
    assert anchorslam.read_camera(path, (320, 240)) == camera.resized(320, 240)


def test_a_calibration_that_names_no_size_needs_one(tmp_path):
    (path := tmp_path / "k.txt").write_text("500 0 320\n0 500 240\n0 0 1\n")
    with pytest.raises(AnchorSlamError, match="names no image size"):
        anchorslam.read_camera(path)
    assert anchorslam.read_camera(path, (640, 480)) == Camera(640, 480, 500, 500, 320, 240)


def test_a_recording_takes_a_camera_in_place_of_a_file(tmp_path):
    pictures = numbered(3)
    camera = Camera.centred(pictures[0].shape[1], pictures[0].shape[0], 123.0)
    recording = anchorslam.open_recording(write_video(tmp_path / "a.mp4", pictures), camera)
    assert recording.calibrated and next(iter(recording)).camera == camera
    with pytest.raises(AnchorSlamError, match="is open already"):
        anchorslam.track(recording, camera=camera)


def test_a_trajectory_is_written_and_scored_as_a_file_or_an_object(tmp_path):
    rng = np.random.default_rng(0)
    truth = Trajectory.of((row / 10, random_pose(rng)) for row in range(10))
    anchorslam.write_trajectory(path := str(tmp_path / "truth.txt"), truth)
    assert np.allclose(anchorslam.read_trajectory(path).rotations, truth.rotations)
    shifted = truth[:5].moved(anchorslam.Similarity(translation=np.array([0.3, 0.4, 0])))
    for reference in (path, truth):
        errors = anchorslam.evaluate(shifted, reference)
        assert (errors.coverage, errors.median_m, errors.rmse_m) == pytest.approx((0.5, 0.5, 0.5), abs=1e-5)
    assert anchorslam.evaluate(shifted, truth, align="rigid").rmse_m < 1e-9
    with pytest.raises(AnchorSlamError, match="align cannot be 'sim3'"):
        anchorslam.evaluate(shifted, truth, align="sim3")
    with pytest.raises(AnchorSlamError, match="holds no pose"):
        anchorslam.evaluate(truth[:0], truth)
