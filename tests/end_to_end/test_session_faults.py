"""No fault of a server or of a child process hangs a session, and a long session's memory is bounded."""

import os
import signal
import socket

import psutil
import pytest

from anchorslam import AnchorSlamError, State
from slam_client import child
from slam_client.link import uplink
from slam_client.link.settings import LinkSettings
from slam_client.sessions import running
from tests.slam_client.fake_server import Still, fake_server

both_paces = pytest.mark.parametrize("pace", ["realtime", "lockstep"])


@pytest.fixture
def fake(monkeypatch):
    monkeypatch.setattr(uplink, "LinkSettings", lambda: LinkSettings(retry_after_refusal_s=0.05))
    with fake_server() as server:
        yield server


def changed(change):
    def spoil(answer):
        change(answer)
        return answer.SerializeToString()

    return spoil


SPOILED = {
    "not protobuf": lambda answer: b"\xff\xff\xff",
    "no rotation": changed(lambda answer: answer.fix.world_from_camera.ClearField("rotation")),
    "another request's": changed(lambda answer: setattr(answer, "request_id", 10**6)),
    "ragged anchors": changed(lambda answer: answer.anchors.sigmas.append(1.0)),
    "not finite": changed(lambda answer: setattr(answer, "min_interval_s", float("nan"))),
    "negative focal length": changed(lambda answer: setattr(answer, "focal_factor", -1.0)),
}


@pytest.mark.parametrize(
    ("kind", "pace", "fault"),
    [("odometry", pace, fault) for pace in ("realtime", "lockstep") for fault in SPOILED]
    + [("camera", pace, "no rotation") for pace in ("realtime", "lockstep")],
)
def test_an_undecodable_answer_is_one_warning_and_the_link_recovers(fake, kind, pace, fault):
    intact, fake.spoil = fake.spoil, SPOILED[fault]
    still = Still(kind, fake.address, pace)
    with still.session as session:
        assert "cannot be decoded" in still.until(lambda estimate: session.warnings).hint
        fake.spoil = intact
        still.until_global()
    assert len(session.warnings) == 1


def test_an_undecodable_description_is_a_warning(fake):
    fake.spoil_description = changed(lambda description: description.point_offsets.append(1.0))
    still = Still("odometry", fake.address, "lockstep")
    with still.session as session:
        still.until(lambda estimate: "cannot be decoded" in "".join(session.warnings))


def test_a_fault_in_the_link_itself_is_a_warning(fake, monkeypatch):
    monkeypatch.setattr("slam_client.link.stream.encode.keyframe_request", lambda *arguments: 1 / 0)
    still = Still("odometry", fake.address, "lockstep")
    with still.session as session:
        still.until(lambda estimate: "ZeroDivisionError" in "".join(session.warnings))


@both_paces
def test_a_server_that_never_answers_costs_one_timeout(fake, pace):
    asked = []
    fake.before_answer = lambda context: (asked.append(context), fake.stall(context))
    still = Still("odometry", fake.address, pace, answer_timeout_s=1)
    with still.session as session:
        still.until(lambda estimate: asked and "did not answer within 1 s" in estimate.hint)
        still.until(lambda estimate: len(asked) >= 2)
        for _ in range(100):
            assert still.step().state is State.LOCAL
        assert len(asked) < 8, "each of these 12 keyframes was waited for"
        fake.released.set()
        still.until_global()
    assert len(session.warnings) == 1


def test_a_port_that_accepts_and_stays_silent():
    with socket.create_server(("127.0.0.1", 0)) as silent:
        still = Still("odometry", f"127.0.0.1:{silent.getsockname()[1]}", "lockstep", answer_timeout_s=0.3)
        with still.session:
            assert "did not answer" in still.step().hint
            assert len(still.session.finish()) == 1


def test_a_suspended_mapper_is_an_error_and_is_ended(monkeypatch):
    monkeypatch.setattr(child, "_MAX_STOPPED_S", 0.3)
    before = set(psutil.Process().children())
    still = Still("camera", None)
    with still.session as session:
        (mapper,) = set(psutil.Process().children()) - before
        os.kill(mapper.pid, signal.SIGSTOP)
        for call in (lambda: still.until(lambda estimate: False), session.finish):
            with pytest.raises(AnchorSlamError, match="mapper process was suspended"):
                call()
        assert not mapper.is_running()


def test_round_trips_are_bounded_and_every_frame_keeps_its_final_pose(fake, monkeypatch):
    monkeypatch.setattr(running, "MAX_ROUND_TRIPS", 5)
    still = Still("odometry", fake.address, "lockstep")
    with still.session as session:
        seen = []
        for _ in range(250):
            still.step()
            seen += session.round_trips_after(len(seen))
        poses = session.finish()
    assert len(seen) == session.keyframe_count > 30 and session.round_trips == seen[-5:]
    assert [pose.time_s for pose in poses] == [number / 30 for number in range(1, 251)]
    assert all(pose.world_from_camera for pose in poses)
