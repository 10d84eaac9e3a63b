"""The real page in Chromium, against a real server. Only results are asserted, as the machine may be slow."""

import re
import signal

import numpy as np
import pytest

from slam_core.geometry.transforms import Rigid, rotation_exp
from slam_core.maps.annotation_file import AnnotationFile
from slam_lab.servers import serving
from slam_lab.web.browser import PHONE
from slam_lab.web.numbered import shown_frames
from slam_lab.web.replay import errors
from tests.support import CAMERA, eventually
from tests.web_client.driving import (
    FRAGMENT,
    GUEST,
    LABELS,
    ROWS,
    WALL_Y,
    assert_tracks,
    fake_xr,
    write_label,
)

MARKUP = '<img src=x onerror="window.hacked=1"> & <b>bold</b>'


def test_two_pages_share_a_label_whose_markup_stays_text(open_page, site, truth):
    page, other = open_page(f"/{FRAGMENT}"), open_page(f"/#token={GUEST}")
    page.click("Start the camera")
    assert_tracks(page, truth)
    page.until_it_says("Tap a surface")
    page.click_at(PHONE[0] / 2, 0.2 * PHONE[1])
    write_label(page, MARKUP)
    assert other.until(f"{LABELS}[0]") == MARKUP
    (label,) = AnnotationFile(site[0]).read()
    assert label.text == MARKUP and label.vertices[0, 1] == pytest.approx(WALL_Y, abs=0.08)

    # The label's dot is drawn where the shown picture has its point.
    number, x, y = page.until(
        "(({x, y, width}) => width && [shown.at(-1).number, x + width / 2, y + width / 2])"
        "(document.querySelector('.label').getBoundingClientRect())"
    )
    in_camera = truth[number].inverse().apply(label.vertices)[0]
    expected = in_camera[:2] / in_camera[2] * CAMERA.fx * PHONE[1] / CAMERA.height + np.array(PHONE) / 2
    assert [x, y] == pytest.approx(expected, abs=4)
    for shown in (page, other):
        assert shown.evaluate("!window.hacked && !document.querySelector('#labels img, #labels b')")

    page.until("document.getElementById('editor').hidden")
    page.evaluate("document.querySelector('.label').click()")
    page.click("Remove")
    other.until(f"{LABELS}.length === 0")
    assert AnnotationFile(site[0]).read() == []


def test_a_refused_camera_a_hidden_tab_and_a_lost_server_are_told_and_recovered_from(
    browser, open_page, site, truth
):
    browser.allow_camera(False)
    with serving(site[0], *site[1], "--web", "127.0.0.1:0") as first:
        page = open_page(f"/#token={GUEST}", address=first.port("web"))
        page.click("Start the camera")
        page.until_it_says("The camera is blocked")
        browser.allow_camera()
        page.click("Try again")
        assert_tracks(page, truth, 4)

        page.evaluate("window.stream = document.querySelector('video').srcObject")
        window = browser.call("Browser.getWindowForTarget", targetId=page.target)["windowId"]
        browser.call("Browser.setWindowBounds", windowId=window, bounds={"windowState": "minimized"})
        page.until("stream.active === false")
        browser.call("Browser.setWindowBounds", windowId=window, bounds={"windowState": "normal"})
        page.until_it_says("while you were away")
        assert_tracks(page, truth, 4)

        first.process.send_signal(signal.SIGKILL)
        page.until_it_says("The server does not answer")
        assert_tracks(page, truth)
    with serving(site[0], *site[1], "--web", first.port("web")):
        page.until("document.getElementById('problem').hidden")
    open_page("/#token=wrong").until_it_says("lacks a valid token")


def test_webxr_poses_that_drift_are_held_to_the_map(open_page, truth):
    local_from_world = Rigid(rotation_exp(np.array([-np.pi / 2, 0, 0])), np.array([3.0, -1, 2]))
    drifting = [
        local_from_world
        @ Rigid(rotation_exp(np.array([0, 0, 0.0005 * row])), np.array([0.002 * row, 0, 0]))
        @ pose
        for row, pose in zip(ROWS, truth, strict=True)
    ]
    page = open_page(f"/{FRAGMENT}", scripts=[fake_xr(drifting)])
    page.until_it_says("room")
    page.click("Start the camera")

    def is_right_at_both_ends():
        """The odometry drifts by 6 cm between them, so no one alignment can do that."""
        close = [ROWS[n] for n, _, frame in shown_frames(page) if errors([frame], [truth[n]])[0, 0] < 0.02]
        return close and min(close) <= 8 and max(close) >= 32

    eventually(is_right_at_both_ends, 120)
    assert page.evaluate("document.getElementById('screen').dataset.mode") == "xr"
    page.evaluate("xrSession.end()")
    page.until_it_says("AR has ended")


def test_a_map_on_the_earth_shows_the_place_and_uses_its_sensors(browser, open_page, utm_map):
    browser.call("Browser.setPermission", permission={"name": "geolocation"}, setting="granted")
    spy = "const post = Worker.prototype.postMessage; Worker.prototype.postMessage = function (...all) {"
    spy += "window.prior = all[0].prior; post.apply(this, all) }"
    with serving(utm_map, "--web", "127.0.0.1:0") as running:
        page = open_page("/", scripts=[spy], address=running.port("web"))
        page.call("Emulation.setGeolocationOverride", latitude=46.9535, longitude=15.0, accuracy=8)
        page.click("Start the camera")
        place = page.until("document.getElementById('place').textContent")
        assert page.until("window.prior?.gps") == {"latitudeDeg": 46.9535, "longitudeDeg": 15.0}
        upright = (
            "new DeviceOrientationEvent('deviceorientation', {alpha: 5, beta: 90, gamma: 0, absolute: true})"
        )
        prior = page.until(f"dispatchEvent({upright}) && window.prior.upInCamera && window.prior")
        assert [*prior["upInCamera"], prior["headingDeg"]] == pytest.approx([0, -1, 0, 355], abs=1e-6)
        page.click_at(100, 300)
        page.until_it_says("but not change it")
    latitude, longitude, heading = map(float, re.findall(r"[\d.]+", place))
    assert (latitude, longitude) == pytest.approx((46.95352, 14.99999), abs=2e-5)
    assert abs((heading + 180) % 360 - 180) < 10
