"""What the tests of the pages share, besides fixtures."""

import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from slam_lab.scenes import places
from slam_lab.web.numbered import shown_frames
from slam_lab.web.replay import errors
from tests.support import CAMERA, ROOT

EDITOR, GUEST = "an+editor's/token&of=length", "a-guest-token-of-length"
FRAGMENT = "#token=an%2Beditor's%2Ftoken%26of%3Dlength"
ROWS = [*range(40), *range(40, 0, -1)]  # To and fro, so that the video loops smoothly.
ON_THE_TABLE = np.array([[-0.45, -0.08, 2.0]])  # In the kitchen.
WALL_Y = places.ROOM[1] / 2
needs_npm_packages = pytest.mark.skipif(not (ROOT / "node_modules/three").is_dir(), reason="needs `npm ci`")
LABELS = "[...document.querySelectorAll('.label')].map((label) => label.textContent)"


def assert_tracks(page, truth, frames=12):
    """The next frames with a pose have the right one for the picture that is shown."""
    page.evaluate("shown.length = 0")
    page.until(f"shown.filter((frame) => frame.pose).length >= {frames}")
    numbers, _, tracked = zip(*(entry for entry in shown_frames(page) if entry[2].pose), strict=True)
    assert (np.median(errors(tracked, [truth[number] for number in numbers]), axis=0) < (0.04, 0.5)).all()


def write_label(page, text):
    page.until("document.activeElement.matches('#editor input')")
    page.call("Input.insertText", text=text)
    page.click("Place")


def fake_xr(local_from_cameras, still=False):
    """A script that gives the page a WebXR with these poses for the camera's pictures."""
    projection = np.diag([2 * CAMERA.fx / CAMERA.width, 2 * CAMERA.fy / CAMERA.height, -1, 0])
    replay = {
        "matrices": [(pose.matrix * (1, -1, -1, 1)).T.ravel().tolist() for pose in local_from_cameras],
        "projectionMatrix": projection.ravel().tolist(),
        "still": still,
    }
    fake = Path(__file__).with_name("fake_xr.js").read_text()
    return f"window.xrReplay = {json.dumps(replay)}; {{ {fake} }}"


def in_node(module, expression, **values):
    """The value of an expression, in which `it` is the module."""
    if not shutil.which("node"):
        pytest.skip("needs Node")
    script = (
        f"import * as it from './web_client/{module}'; const {{{', '.join(values)}}} = {json.dumps(values)};"
    )
    command = ["node", "--input-type=module", "-e", f"{script} console.log(JSON.stringify({expression}))"]
    return json.loads(subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout)
