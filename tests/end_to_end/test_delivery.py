"""A session delivers every annotation edit that it accepted, or says which it could not."""

import gc
import os
import signal
import subprocess
import sys
import threading
from dataclasses import replace

import cv2
import grpc
import numpy as np
import psutil
import pytest

from anchorslam import AnchorSlamError, Annotation, State, UndeliveredWarning
from slam_core.arrays import unit
from tests.slam_client.fake_server import CAMERA, WALL_DEPTH, WORLD_FROM_CAMERA, Still, fake_server
from tests.support import ROOT

pytestmark = pytest.mark.filterwarnings("error::anchorslam.UndeliveredWarning")
every_session = pytest.mark.parametrize(
    ("kind", "pace"),
    [(kind, pace) for kind in ("camera", "odometry", "inertial") for pace in ("realtime", "lockstep")],
)
both_paces = pytest.mark.parametrize("pace", ["realtime", "lockstep"])


@pytest.fixture
def fake():
    with fake_server() as running:
        yield running


def label(text, at=(1.0, 2.0, 3.0)):
    return Annotation("label", at, text, id=text)


def ahead(estimate, text):
    """A label one unit in front of the camera. In a new SLAM map, that is on the wall."""
    return label(text, estimate.pose.apply(np.array([0, 0, 1.0])))


def failing(code, times):
    left = iter(range(times))
    return lambda context: next(left, None) is None or context.abort(code, "as the test asked")


@every_session
def test_closing_delivers_edits_from_before_and_after_the_fix(fake, kind, pace):
    still = Still(kind, fake.address, pace)
    fake.localizes = False
    with still.session as session:
        early = still.until(lambda estimate: estimate.pose)
        for text in ("early", "dropped"):
            session.annotate(label(text, early.pose.translation), early)
        session.remove_annotation("dropped")
        assert [annotation.text for annotation in session.annotations(early)] == ["early"]
        fake.localizes = True
        here = still.until_global()
        for text in ("added", "changed", "removed"):
            session.annotate(label(text), here)
        session.update_annotation(replace(label("changed"), text="new"), here)
        session.remove_annotation("removed")
        assert sorted(a.text for a in session.annotations(here)) == ["added", "early", "new"]
    assert fake.texts() == ["added", "early", "new"] and not session.undelivered
    assert np.allclose(fake.annotations["early"].vertices, WORLD_FROM_CAMERA.translation, atol=0.02)
    with pytest.raises(AnchorSlamError, match="session is closed"):
        session.annotate(label("late"), here)


@pytest.mark.parametrize("kind", ["camera", "odometry"])
def test_closing_waits_for_a_first_fix_that_is_under_way(fake, kind):
    fake.before_answer = fake.stall
    still = Still(kind, fake.address)
    with still.session as session:
        first = still.step()
        session.annotate(label("first", first.pose.translation), first)
        threading.Timer(0.3, fake.released.set).start()
    assert first.state is not State.GLOBAL
    assert np.allclose(fake.annotations["first"].vertices, WORLD_FROM_CAMERA.translation, atol=0.02)


@both_paces
def test_content_that_never_got_a_fix_is_handed_back(fake, pace):
    fake.localizes = False
    still = Still("odometry", fake.address, pace)
    with pytest.warns(UndeliveredWarning, match="'here' at .1.0, 2.0, 3.0. in local map 0"), still.session:
        still.session.annotate(given := label("here"), still.step())
    (edit,) = still.session.undelivered
    assert edit.annotation is given and edit.local_map == 0 and "never got a fix" in edit.reason
    assert "'here'" in still.session.warnings[-1]


def test_an_exception_in_the_block_loses_nothing(fake):
    still = Still("odometry", fake.address)
    with pytest.raises(KeyboardInterrupt), still.session:
        still.session.annotate(label("kept"), still.until_global())
        raise KeyboardInterrupt
    assert fake.texts() == ["kept"]


def test_ctrl_c_during_the_wait_still_reports(fake):
    still = Still("odometry", fake.address)
    here = still.until_global()
    fake.before_edit = lambda context: (
        threading.Timer(0.5, os.kill, [os.getpid(), signal.SIGINT]).start(),
        fake.stall(context),
    )
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.warns(UndeliveredWarning, match="'cut'"), pytest.raises(KeyboardInterrupt), still.session:
            still.session.annotate(label("cut"), here)
    finally:
        signal.signal(signal.SIGINT, handler)


def test_a_dropped_session_delivers(fake):
    still = Still("odometry", fake.address)
    still.session.annotate(label("dropped"), still.until_global())
    del still
    gc.collect()
    assert fake.texts() == ["dropped"]


def test_a_program_that_ends_without_closing_delivers(fake):
    script = f"""
from anchorslam import Annotation
from slam_core.arrays import unit
from tests.slam_client.fake_server import Still
still = Still("camera", {fake.address!r})
first = still.step()
still.session.annotate(Annotation("label", [0, 0, 1], "at exit"), first)
"""
    ended = subprocess.run(
        [sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True, timeout=600
    )
    assert (ended.returncode, ended.stderr, fake.texts()) == (0, "", ["at exit"])


@pytest.mark.parametrize("fault", ["down", "stalled"])
def test_what_a_dead_server_did_not_take_can_be_sent_again(fake, fault):
    still = Still("odometry", fake.address, close_timeout_s=0.5)
    here = still.until_global()
    fake.annotations["old"] = label("old")
    if fault == "down":
        fake.stop()
    else:
        fake.before_edit = fake.stall
    with pytest.warns(UndeliveredWarning, match="add label new 'new'.* remove old") as caught, still.session:
        still.session.annotate(label("new"), here)
        still.session.remove_annotation("old")
    added, removed = still.session.undelivered
    assert caught[0].message.edits == [added, removed] and added.local_map is None
    with fake_server() as other:
        again = Still("odometry", other.address)
        with again.session:
            again.session.annotate(added.annotation, again.until_global())
        assert other.texts() == ["new"]


def test_a_server_that_restarts_during_the_close_gets_the_edits(fake):
    still = Still("odometry", fake.address)
    with still.session:
        here = still.until_global()
        fake.stop()
        still.session.annotate(label("patient"), here)
        threading.Timer(0.5, fake.start).start()
    assert fake.texts() == ["patient"]


@pytest.mark.parametrize("code", ["UNAVAILABLE", "RESOURCE_EXHAUSTED", "INTERNAL", "CANCELLED"])
def test_an_edit_whose_confirmation_is_lost_is_repeated_in_order(fake, code):
    fake.after_edit = failing(grpc.StatusCode[code], 2)
    still = Still("odometry", fake.address)
    with still.session as session:
        session.annotate(label("twice"), here := still.until_global())
        session.update_annotation(replace(label("twice"), text="last"), here)
    assert fake.texts() == ["last"] and fake.edit_calls == 4 and not session.warnings


def test_a_refused_edit_is_reported_and_holds_up_no_other(fake):
    fake.before_edit = failing(grpc.StatusCode.PERMISSION_DENIED, 1)
    still = Still("odometry", fake.address)
    with pytest.warns(UndeliveredWarning, match="as the test asked"), still.session as session:
        here = still.until_global()
        session.annotate(label("refused"), here)
        session.update_annotation(label("unknown"), here)
        session.annotate(label("taken"), here)
        still.until(lambda estimate: len(session.warnings) == 2)
        assert sorted(annotation.text for annotation in session.annotations(here)) == ["refused", "taken"]
    assert fake.texts() == ["taken"]
    assert [(edit.action, edit.id) for edit in session.undelivered] == [
        ("add", "refused"),
        ("update", "unknown"),
    ]


def test_our_content_disappears_when_another_client_removes_it(fake):
    still = Still("odometry", fake.address)
    with still.session as session:
        fake.after_edit = lambda context: fake.annotations.clear()
        session.annotate(label("brief"), still.until_global())

        def is_gone(estimate):
            fake.edit_calls += 1  # The map's revision, which other clients' edits would change.
            return not session.annotations(estimate)

        still.until(is_gone)


def test_edits_do_not_depend_on_the_mapper(fake):
    before = set(psutil.Process().children())
    still = Still("camera", fake.address)
    with pytest.raises(AnchorSlamError, match="mapper process was killed by signal 9"), still.session:
        here = still.until_global()
        (mapper,) = set(psutil.Process().children()) - before
        mapper.kill()
        still.session.annotate(label("survivor"), here)
        still.until(lambda estimate: False)
    assert fake.texts() == ["survivor"]


@both_paces
def test_content_follows_a_restart_under_a_new_focal_length(fake, pace):
    fake.true_focal_px = 1.2 * CAMERA.focal_px
    still = Still("camera", fake.address, pace, calibrated=False)
    with still.session as session:
        first = still.step()
        session.annotate(ahead(first, "before"), first)
        here = still.until_global()
        assert here.local_map != first.local_map
        session.annotate(ahead(first, "stale"), first)
    on_wall = WORLD_FROM_CAMERA.apply(np.array([0, 0, WALL_DEPTH]))
    assert np.allclose([a.vertices[0] for a in fake.annotations.values()], [on_wall] * 2, atol=0.05)


def turned(yaw_deg):
    """The view inside a textured cylinder."""
    texture = cv2.resize(np.random.default_rng(1).integers(0, 255, (50, 200), np.uint8), None, fx=6, fy=6)
    x, y = (np.mgrid[:240, :320][::-1] - np.reshape([CAMERA.cx, CAMERA.cy], (2, 1, 1))) / CAMERA.focal_px
    columns = 300 + CAMERA.focal_px * (np.arctan(x) + np.radians(yaw_deg))
    rows = 150 + CAMERA.focal_px * y / np.hypot(1, x)
    return cv2.remap(texture, np.float32(columns), np.float32(rows), cv2.INTER_LINEAR)


@both_paces
def test_content_follows_its_local_map_into_a_merge(fake, pace):
    """The camera cuts to a view 90° away, gets content there, and pans back to the first view."""
    fake.localizes = False
    still = Still("camera", fake.address, pace)
    with still.session as session:
        first = still.step(turned(0))
        still.until(lambda estimate: len(session.round_trips) >= 2, turned(0))
        second = still.until(lambda estimate: estimate.local_map not in (None, first.local_map), turned(90))
        session.annotate(ahead(second, "merged"), second)
        for yaw_deg in range(90, -1, -2):
            answered, keyframes = len(session.round_trips), session.keyframe_count
            still.step(turned(yaw_deg))
            if session.keyframe_count > keyframes:  # The mapper must keep up, however loaded the machine.
                still.until(lambda estimate, n=answered: len(session.round_trips) > n, turned(yaw_deg))
        merged = still.until(lambda estimate: estimate.local_map == first.local_map, turned(0))
        (shown,) = session.annotations(merged)
        assert np.allclose(unit(merged.pose.inverse().apply(shown.vertices[0])), [1, 0, 0], atol=0.1)
        fake.localizes = True
        still.until(lambda estimate: estimate.state is State.GLOBAL, turned(0))
    in_camera = WORLD_FROM_CAMERA.inverse().apply(fake.annotations["merged"].vertices[0])
    assert np.allclose(unit(in_camera), [1, 0, 0], atol=0.1)  # A pure turn shows no distances.
