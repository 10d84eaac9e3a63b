"""The list of places and the scanning page in Chromium, against a real server."""

import json
import shutil

import numpy as np
import pytest

from slam_io.recordings.sources import open_recording
from slam_lab.network.places import PlacesClient
from slam_lab.servers import serving
from tests.support import CAMERA, eventually
from tests.web_client.driving import GUEST, fake_xr

OWNER = "an-owner-token-of-length"
MARKUP = '<img src=x onerror="window.hacked=1">'
MOTION = """setInterval(() => dispatchEvent(new DeviceMotionEvent("devicemotion", {
  accelerationIncludingGravity: {x: 0.1, y: 9.8, z: 0.3},
  rotationRate: {alpha: 1, beta: 2, gamma: 3}})), 50)"""
SAVED = "Number(/(\\d+) pictures saved/.exec(document.body.innerText)?.[1] ?? 0)"


@pytest.fixture(scope="module")
def folder(room_map, tmp_path_factory):
    return shutil.copytree(room_map, tmp_path_factory.mktemp("places") / "room").parent


@pytest.fixture(scope="module")
def web(folder, tmp_path_factory):
    (tokens := tmp_path_factory.mktemp("tokens") / "tokens").write_text(f"{OWNER} scan\n{GUEST}")
    with serving(folder, "--web", "127.0.0.1:0", "--tokens", str(tokens)) as running:
        yield running


def go_offline(page, offline):
    page.call("Network.enable")
    limits = {"latency": 0, "downloadThroughput": -1, "uploadThroughput": -1}
    page.call("Network.emulateNetworkConditions", offline=offline, **limits)


def test_the_list_shows_names_as_text_and_offers_changes_only_to_who_may_scan(open_page):
    guest, owner = open_page(f"/places#token={GUEST}"), open_page(f"/places#token={OWNER}")
    owner.until("document.querySelector('.place img')?.naturalWidth")
    owner.evaluate("document.querySelector('details').open = true")
    owner.click("Rename")
    owner.evaluate(f"document.querySelector('dialog input').value = {json.dumps(MARKUP)}")
    owner.evaluate("document.querySelector('dialog .primary').click()")
    guest.until_it_says(MARKUP)
    assert "Scan a place" in owner.evaluate("document.body.innerText") and not guest.evaluate("window.hacked")
    assert not guest.evaluate("/Scan a place|change it/.test(document.body.innerText)")


def test_a_scan_keeps_poses_and_motion_and_goes_on_after_an_outage_and_a_reload(
    open_page, web, folder, truth
):
    client = PlacesClient(web.port("web"), OWNER)
    page = open_page(f"/scan#token={OWNER}", scripts=[fake_xr(truth), MOTION])
    page.click("Open the camera")
    page.until("window.xrFrameNumber")
    page.click("Start scanning")
    page.until(f"{SAVED} >= 2")
    go_offline(page, True)
    page.until("/No connection. ([3-9]|\\d\\d+) pictures wait/.test(document.body.innerText)")
    before = page.evaluate(SAVED)
    go_offline(page, False)
    saved = page.until(f"{SAVED} >= {before + 3} && {SAVED}")

    scan_id = page.evaluate("new URLSearchParams(location.hash.slice(1)).get('scan')")
    link = page.evaluate("location.pathname + location.hash")
    page.evaluate("xrSession.ended = true")  # No more frames come, as if the browser had been closed.
    page = open_page(link)
    page.click("Go on scanning")
    page.until("document.getElementById('preview').videoWidth")
    page.click("Start scanning")
    stored = client.call(f"scans/{scan_id}")["frames"]
    page.until(f"{SAVED} >= {stored + 2}")
    page.click("Finish")
    eventually(lambda: client.call(f"scans/{scan_id}")["state"] != "open")

    recording = open_recording(next(folder.glob(f"*.place/scans/{scan_id}")))
    frames = list(recording)
    poses = recording.device_poses
    assert saved <= len(poses) < len(frames) and frames[0].camera.fx == pytest.approx(CAMERA.fx)
    for row, frame in enumerate(frames[: len(poses)]):
        number = (frame.grey()[2, 2:48:4] > 128) @ 2 ** np.arange(12)
        x, y, z = truth[number].translation
        assert poses.positions[row] == pytest.approx([x, -z, y]) and np.ptp(frame.colour(), axis=2).any()
    samples = recording.imu.samples
    assert samples.forces[0] == pytest.approx([0.1, 9.8, 0.3])
    assert np.degrees(samples.rates[0]) == pytest.approx([1, 2, 3])
    assert samples.times_s[0] < frames[1].time_s < samples.times_s[-1]
    client.call(f"scans/{scan_id}/delete")


def test_a_file_that_is_no_video_is_refused_and_one_that_cannot_be_built_is_kept(open_page, folder, tmp_path):
    def upload(content):
        (file := tmp_path / f"{len(content)}.mp4").write_bytes(content)
        chooser = page.call("Runtime.evaluate", expression="document.getElementById('file')")["result"]
        page.call("DOM.setFileInputFiles", files=[str(file)], objectId=chooser["objectId"])

    page = open_page(f"/scan#token={OWNER}")
    page.until_it_says("Upload a video instead")
    upload(b"#EXTM3U\n")
    page.until_it_says("The file is not an MP4")
    upload(content := b"\0\0\0\x18ftyp" + bytes(range(256)) * 6000)
    page.until_it_says("The file is not a video that can be decoded")
    assert [video.read_bytes() == content for video in folder.glob("*.place/scans/*/video")] == [True]
