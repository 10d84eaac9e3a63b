"""Real video that breaks what the tracker would like to assume: the calibration, one lens, a still scene."""

import re

import cv2
import numpy as np
import pytest

from slam_client.sessions.session import Session, State
from slam_client.settings import ClientSettings
from slam_core.geometry.trajectory import Trajectory
from slam_io.logs.poses import read_trajectory
from slam_io.recordings.sources import open_recording
from slam_lab.evaluation import evaluate

LOCKSTEP = ClientSettings(pace="lockstep")


def focal_lengths(warnings):
    (warning,) = (warning for warning in warnings if "focal length" in warning)
    return [float(value) for value in re.findall(r"(\d+) px", warning)]


def test_a_focal_length_that_is_six_percent_off_is_overruled_and_both_values_are_told(data):
    frames = list(open_recording(data / "kitti-00"))
    with Session(frames[0].camera.zoomed(1.06), settings=LOCKSTEP) as session:
        path = Trajectory.of((f.time_s, session.track(f.grey(), f.time_s).pose) for f in frames)
        session.finish()
    assert focal_lengths(session.warnings) == pytest.approx([762, 719], rel=0.015)
    truth = read_trajectory(data / "kitti-00/groundtruth.txt")
    assert evaluate(path, truth, "similarity").figures()["rmse_m"] <= 1.5 * 0.37


def test_a_zoom_part_of_the_way_gets_a_focal_length_of_its_own(data):
    frames = list(open_recording(data / "kitchen-b"))[100:450:2]
    camera = frames[0].camera
    zoom = cv2.getRotationMatrix2D((camera.cx, camera.cy), 0, 1.12)
    with Session(camera, settings=LOCKSTEP) as session:
        for row, frame in enumerate(frames):
            image = frame.grey() if row < 75 else cv2.warpAffine(frame.grey(), zoom, (640, 480))
            session.track(image, frame.time_s)
        path = Trajectory.of((pose.time_s, pose.local_from_camera) for pose in session.finish())
    assert focal_lengths(session.warnings) == pytest.approx([526, 1.12 * 526], rel=0.03)
    truth = read_trajectory(data / "kitchen-b/groundtruth.txt")
    assert evaluate(path, truth, "similarity").figures()["rmse_m"] <= 0.015


def test_lorries_that_fill_the_picture_do_not_turn_the_camera(data):
    frames = list(open_recording(data / "kitti-jam"))
    truth = read_trajectory(data / "kitti-jam/groundtruth.txt")
    with Session(frames[0].camera, settings=LOCKSTEP) as session:
        estimates = [session.track(frame.grey(), frame.time_s) for frame in frames]
    errors_deg = [
        (estimate.pose.inverse() @ truth.pose(0).inverse() @ truth.pose(row)).angle_deg
        for row, estimate in enumerate(estimates)
    ]
    assert {estimate.local_map for estimate in estimates} == {0} and max(errors_deg) < 3
    assert estimates[10].state is State.LOCAL and not session.warnings
    assert np.argmax(np.abs(estimates[-1].pose.translation)) == 2, "the car drove forwards"
    assert estimates[1].orientation_sigma_deg > max(errors_deg[1], 2), "two motions fit the second frame"
