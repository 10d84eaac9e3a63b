"""The limits and the queue, with a stand-in for the builder."""

import os
import sys

import cv2
import numpy as np
import pytest

from loc_server.service.places import builds, service
from loc_server.service.places.messages import ScanStatus
from loc_server.service.statuses import BusyError, ForbiddenError
from slam_core.errors import InputError, LimitError
from slam_io.recordings.scans.format import Batch, FrameEntry
from tests.support import eventually

JPEG = cv2.imencode(".jpg", np.zeros((48, 64), np.uint8))[1].tobytes()
WAITS = 'import os, sys; print(\'{"stage": "%d"}\' % os.getpid(), flush=True); sys.stdin.read()'


def add(places, scan, *times_s, jpeg=JPEG, **changes):
    frames = [FrameEntry(**{"time_s": time_s, "width": 64, "height": 48} | changes) for time_s in times_s]
    places.add_frames(scan, Batch(frames=frames), [jpeg] * len(frames))


def scanned(places, name, finished=True):
    place, scan = places.start_scan(name, None)
    add(places, scan, 0, 0.1, 0.2)
    if finished:
        places.finish(scan)
    return place, scan


@pytest.fixture
def builder(monkeypatch):
    return lambda script: monkeypatch.setattr(
        builds, "module_command", lambda *_: [sys.executable, "-c", script]
    )


@pytest.mark.parametrize(
    ("limits", "remedy"),
    [
        ({"scan_s": 0.25}, r"may last 0\.25 s"),
        ({"scan_s": 1, "frames_per_s": 4}, "4 frames a second"),
        ({"scan_bytes": 5 * len(JPEG)}, "add the rest afterwards"),
        ({"disk_bytes": 5 * len(JPEG)}, "--max-disk"),
    ],
)
def test_frames_past_a_limit_are_refused_and_those_before_can_be_built(places_of, limits, remedy):
    places = places_of(**limits)
    scan = scanned(places, "hall", finished=False)[1]
    with pytest.raises(LimitError, match=remedy):
        add(places, scan, 0.3, 0.4)
    add(places, scan, 0, 0.1, 0.2)
    places.finish(scan)
    assert scan.writer.times_s == [0, 0.1, 0.2] and scan.awaits_build


@pytest.mark.parametrize(
    ("limits", "remedy"),
    [
        ({"scan_bytes": 10**6}, "may have 1 MB"),
        ({"disk_bytes": 10**6}, "--max-disk"),
        ({"free_bytes": 2**62}, "nearly full"),
    ],
)
def test_a_video_past_a_limit_is_refused_before_any_of_it_is_sent(tmp_path, places_of, limits, remedy):
    with pytest.raises(LimitError, match=remedy):
        places_of(**limits).start_scan("hall", 10**6 + 1)
    assert not list(tmp_path.iterdir())


def test_a_full_queue_or_folder_refuses_a_new_scan(places_of):
    places = places_of(builds=2, places=2)
    place, scan = scanned(places, "a")
    silent = scanned(places, place, finished=False)[1]
    silent.heard_s -= places.limits.idle_s
    scanned(places, place, finished=False)
    with pytest.raises(BusyError, match="2 scans to build"):
        add(places, silent, 1)
    with pytest.raises(BusyError, match="2 scans to build"):
        scanned(places, "b")
    places.delete_scan(place, scan)
    places.catalogue.create("b")
    with pytest.raises(LimitError, match="2 places"):
        scanned(places, "c")


def test_what_is_not_a_frame_or_a_video_is_refused(places_of):
    places = places_of()
    scan = places.start_scan("frames", None)[1]
    for changes, cause in [
        ({"jpeg": b"<svg/>"}, "not a JPEG"),
        ({"width": 48, "height": 64}, "is not 48x64"),
        ({"width": 4000, "height": 3000}, "over the limit"),
        ({"pose": (0,) * 7}, "no rotation"),
        ({"pinhole": {"fx": 0, "fy": 0, "cx": 1, "cy": 1}}, "do not fit"),
    ]:
        with pytest.raises(InputError, match=cause):
            add(places, scan, 0, **changes)
    with pytest.raises(InputError, match="hardly any frames"):
        places.finish(scan)
    with pytest.raises(InputError, match="not an MP4"):
        places.add_video(places.start_scan("video", 100)[1], 0, b"ffconcat version 1.0\nfile other.mp4\n")


def test_a_walk_takes_one_slot_and_finished_scans_take_the_rest_below_the_servers_priority(
    places_of, builder
):
    builder(WAITS)
    places = places_of()
    walks = [scanned(places, name, finished=False) for name in "ab"]
    places.builds.schedule(places.catalogue.places)
    assert list(places.builds.running) == [walks[0][1]]
    finished = [scanned(places, name) for name in "cde"]
    places.builds.schedule(places.catalogue.places)
    statuses = [ScanStatus.of(places, *each) for each in finished]
    assert [(each.state, each.ahead) for each in statuses] == [("building", 0), ("queued", 2), ("queued", 3)]
    build = places.builds.running[finished[0][1]]
    eventually(lambda: build.step.stage.isdigit())
    assert os.getpriority(os.PRIO_PROCESS, int(build.step.stage)) == min(os.nice(0) + 10, 19)
    with pytest.raises(BusyError, match="being added"):
        places.restore(finished[0][0])
    walks[0][1].heard_s -= places.limits.idle_s
    places.take_scans()
    eventually(lambda: set(places.builds.running) == {finished[0][1], finished[1][1]})


@pytest.mark.parametrize(
    ("script", "limits", "deaths", "cause"),
    [
        ("raise SystemExit(1)", {}, 1, "crashed"),
        ("import os; os.kill(os.getpid(), 9)", {}, 3, "crashed"),
        (WAITS, {"build_s": 0.1}, 0, "limit of 0.1 s"),
    ],
)
def test_a_build_that_dies_or_hangs_fails_and_keeps_its_scan(
    places_of, builder, script, limits, deaths, cause
):
    builder(script)
    places = places_of(**limits)
    places.take_scans()
    scan = scanned(places, "hall")[1]
    eventually(lambda: scan.outcome and not places.builds.running)
    assert cause in scan.outcome.verdict and scan.deaths == deaths
    restarted = places_of()
    kept = restarted.catalogue.find_scan(scan.id)[1]
    assert len(kept.writer.times_s) == 3 and not kept.awaits_build
    restarted.finish(kept)
    assert kept.awaits_build


def test_a_second_server_changes_nothing_and_a_system_that_cannot_confine_says_so(places_of, monkeypatch):
    monkeypatch.setattr(service, "confinement_gap", lambda: "there is no Landlock")
    first, second = places_of(), places_of()
    for places in (first, second):
        places.take_scans()
    assert "access to the server's files and to the network, since there is no Landlock" in first.warning
    with pytest.raises(ForbiddenError, match="another server"):
        second.require_writable()
