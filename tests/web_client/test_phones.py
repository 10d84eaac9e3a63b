"""What phones' browsers do and desktop Chromium does not, each by a fake that behaves like them."""

import os
import re
import subprocess
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from slam_lab.web.numbered import RECORDER, shown_frames
from slam_lab.web.replay import errors
from tests.support import COMMAND
from tests.web_client.driving import FRAGMENT, assert_tracks, fake_xr, in_node

PHONE = f"{{ {Path(__file__).with_name('fake_phone.js').read_text()} }}"
NO_SCALE = """{
    const real = fetch;
    window.fetch = async (url, request) => {
        const response = await real(url, request);
        if (!String(url).endsWith("describe")) return response;
        return Response.json({...await response.json(), metric: false});
    };
}"""


def test_the_main_lens_is_chosen_from_a_reversed_list_and_another_can_be(open_page, truth):
    page = open_page(f"/{FRAGMENT}", scripts=[PHONE])
    page.click("Start the camera")
    assert_tracks(page, truth, 2)
    assert page.evaluate("phone.opened") == ["telephoto", "main"]
    page.click("Switch lens")
    page.until("phone.opened.length > 2 && (shown.length = 0, true)")
    assert page.until("shown[0]")["state"] == "searching"
    assert page.evaluate("phone.opened") == ["telephoto", "main", "ultrawide"]


def test_a_muted_or_frozen_camera_is_not_called_anchored_and_tracking_resumes(open_page, truth):
    page = open_page(f"/{FRAGMENT}", scripts=[PHONE])
    page.click("Start the camera")
    page.until_it_says("Anchored")
    at_once = page.evaluate("(phone.interrupt(true), document.body.innerText)")
    assert "The camera is interrupted" in at_once and "Anchored" not in at_once
    page.evaluate("phone.interrupt(false)")
    assert_tracks(page, truth, 2)
    assert "interrupted" not in page.evaluate("document.body.innerText")

    page.evaluate("document.querySelector('video').pause()")
    page.until_it_says("The camera is interrupted")
    page.click("Resume")
    assert_tracks(page, truth, 2)


def test_webxr_gives_a_pose_from_one_spot_on_a_map_with_no_scale_and_never_stalls(open_page, truth):
    page = open_page(f"/{FRAGMENT}", scripts=[NO_SCALE, fake_xr(truth, still=True)])
    page.click("Start the camera")
    page.until("shown.some((frame) => frame.pose)")
    number, _, frame = next(entry for entry in shown_frames(page) if entry[2].pose)
    assert (errors([frame], [truth[number]]) < (0.05, 1)).all()
    page.until_it_says("the map has no scale")
    reads = page.evaluate("xrReads")
    assert reads and not any(read["stalls"] for read in reads)


def test_webxr_reads_a_screen_sized_picture_small_upright_and_without_aliasing(open_page):
    rows = open_page("/").evaluate("""(async () => {
        const { PictureReader } = await import("./device/xr_pictures.js");
        const gl = document.createElement("canvas").getContext("webgl2");
        const redThenStripes = (_, at) => (at < 1080 * 1200 ? 0xff : 0xff00 * (at % 2));
        const bottomUp = new Uint32Array(1080 * 2400).map(redThenStripes);
        const texture = gl.createTexture();
        gl.bindTexture(gl.TEXTURE_2D, texture);
        const format = [gl.RGBA, 1080, 2400, 0, gl.RGBA, gl.UNSIGNED_BYTE];
        gl.texImage2D(gl.TEXTURE_2D, 0, ...format, new Uint8Array(bottomUp.buffer));
        const small = (await new PictureReader(gl).read(texture, {width: 300, height: 666})).getContext("2d");
        return [5, 660].map((y) => [...small.getImageData(1, y, 298, 1).data]);
    })()""")
    top, bottom = np.reshape(rows, (2, -1, 4))
    assert np.abs(top - (0, 128, 0, 255)).max() < 20 and (bottom == (255, 0, 0, 255)).all()


def test_on_a_map_with_no_scale_each_step_is_within_its_sigma_until_fixes_measure_the_scale():
    """The map has 7 units to the metre, and the scene is 1 m away, so the first guess is 2.5 times off."""
    steps = in_node(
        "tracking/odometry_engine.js",
        """await (async () => {
            const { Pose } = await import("./web_client/geometry/pose.js");
            const engine = new it.OdometryEngine(false);
            const camera = {width: 4, height: 3, fx: 3, fy: 3, cx: 2, cy: 1};
            const at = (x) => new Pose(undefined, [x, 0, 0]);
            return steps.map(([x, isAnswered], second) => {
                const { pose, sigma, reason } = engine.track(at(x), camera, 2 * second);
                engine.keyframe(camera);
                const fix = {pose: at(7 * x), sigma: 0.01, orientationSigmaDeg: 0.1};
                if (isAnswered) engine.absorb({fix, anchors: [{point: [7 * x, 0, 7]}]});
                return {error: pose && Math.abs(pose.position[0] - 7 * x), sigma, reason};
            });
        })()""",
        steps=[[0, True], [0, False], [0.1, False], [0.4, True], [0.4, False], [1.0, False]],
    )
    unplaced, same_spot, small_step, long_step, _, measured = steps
    assert unplaced["error"] is None and same_spot["error"] == 0
    assert small_step["sigma"] < small_step["error"] < 2 * small_step["sigma"]
    assert long_step["error"] is None and "step sideways" in long_step["reason"]
    assert measured["error"] < 1e-4 and measured["reason"] == ""


def prior_after(reading, window_deg=0, screen_deg=0):
    """What is sent to the server after one orientation event."""
    return in_node(
        "device/sensors.js",
        """(() => {
            const events = new EventTarget();
            const addEventListener = events.addEventListener.bind(events);
            Object.assign(globalThis, window, {addEventListener});
            globalThis.navigator ??= {};
            const sensors = new it.Sensors();
            sensors.start();
            sensors.locateOnEarth();
            const event = Object.assign(new Event("deviceorientation"), reading);
            events.dispatchEvent(event);
            return sensors.prior(event.timeStamp / 1000);
        })()""",
        reading=reading,
        window={"orientation": window_deg, "screen": {"orientation": {"angle": screen_deg}}},
    )


@pytest.mark.parametrize(
    ("beta", "gamma", "window_deg", "screen_deg"),
    [
        pytest.param(90, 0, 0, 90, id="an iPad in portrait"),
        pytest.param(0, -90, 90, 270, id="Safari 16.4 with its top to the left"),
        pytest.param(0, 90, -90, 90, id="Safari 16.4 with its top to the right"),
        pytest.param(0, 90, None, 270, id="a browser without window.orientation"),
    ],
)
def test_up_is_up_whatever_angle_the_screen_reports(beta, gamma, window_deg, screen_deg):
    prior = prior_after({"alpha": 0, "beta": beta, "gamma": gamma}, window_deg, screen_deg)
    assert prior["upInCamera"] == pytest.approx([0, -1, 0], abs=1e-9)


@pytest.mark.parametrize(("accuracy", "expected"), [(-1, None), (15, 0)])
def test_webkits_heading_of_zero_is_north_only_if_it_has_an_accuracy(accuracy, expected):
    reading = {
        "alpha": 40,
        "beta": 90,
        "gamma": 0,
        "webkitCompassHeading": 0,
        "webkitCompassAccuracy": accuracy,
    }
    assert prior_after(reading).get("headingDeg") == expected


def test_without_a_token_there_is_nothing_to_start(open_page):
    page = open_page("/")
    page.until_it_says("lacks a valid token")
    assert page.evaluate("document.getElementById('start').disabled")


@contextmanager
def sharing(map_folder, listen, state_home):
    """The first link that `share` prints."""
    command = [*COMMAND, "share", map_folder, "--listen", listen]
    environment = os.environ | {"XDG_STATE_HOME": str(state_home)}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
        try:
            yield next(found[0] for line in process.stdout if (found := re.search(r"https://\S+", line)))
        finally:
            process.terminate()


def test_over_https_an_open_page_reconnects_to_the_next_run_of_share(browser, site, truth, tmp_path):
    browser.allow_camera()
    with sharing(site[0], "127.0.0.1:0", tmp_path) as link:
        page = browser.open(link, scripts=[RECORDER])
        page.until("document.getElementById('proceed-link')?.click() ?? location.protocol === 'https:'")
        page.click("Start the camera")
        assert_tracks(page, truth, 2)
    page.until_it_says("The server does not answer")
    with sharing(site[0], link.split("/")[2], tmp_path):
        page.until("document.getElementById('problem').hidden")
    page.close()
