"""The scanning page's coach under Node, on rendered pictures at ten a second."""

import cv2
import numpy as np
import pytest

from slam_core.geometry.camera import Camera
from slam_io.recordings.recording import to_grey
from slam_lab.scenes import places
from slam_lab.scenes.filming import Film, standing
from tests.web_client.driving import in_node

SCRIPT = """await (async () => {
  const { Frame } = await import("./web_client/tracking/frame.js");
  const pixels = (await import("node:fs")).readFileSync(file);
  const coach = new it.Coach();
  const level = (row) => ({ data: pixels.subarray(76800 * row, 76800 * (row + 1)), width: 320, height: 240 });
  return times.map((timeS, row) => coach.judge(new Frame(level(row), timeS)));
})()"""


@pytest.fixture(scope="module")
def pictures():
    film = Film(places.room(), Camera.centred(320, 240, 250.0))

    def along(shifts, headings_deg):
        stops = np.broadcast(shifts, headings_deg)
        return np.array([to_grey(film.image(standing((x, -0.8, 1.5), deg, -14))) for x, deg in stops])

    return {"walk": along(np.linspace(-1.4, 1.4, 40), 0), "turn": along(0, np.linspace(-35, 35, 30))}


@pytest.fixture
def judged(tmp_path):
    def judge(greys, step_s=0.1):
        greys.tofile(file := tmp_path / "pixels")
        times = (step_s * np.arange(len(greys))).tolist()
        results = in_node("scan/coach.js", SCRIPT, file=str(file), times=times)
        return [each["advice"] for each in results], [each["keep"] for each in results]

    return judge


def test_a_walk_gets_no_warning_and_each_fault_gets_its_own(pictures, judged):
    walk = pictures["walk"]
    assert set(judged(walk)[0]) == {"walk"}
    assert judged(pictures["turn"])[0][-1] == "turning"
    assert judged(walk[:10], step_s=0.01)[0][-1] == "fast"
    assert judged(walk[:10] // 8)[0][-1] == "dark"
    assert judged(np.full_like(walk[:10], 128))[0][-1] == "blank"


def test_a_long_walk_is_sent_back_to_its_start(pictures, judged):
    turn = pictures["turn"]
    there = np.concatenate([pictures["walk"], turn[15:], turn[:14:-1]])
    advice = judged(np.concatenate([there, there[::-1]]), step_s=0.3)[0]
    assert "return" in advice and advice[-1] == "back", " ".join(advice)


def test_frames_are_kept_by_motion_and_a_blurred_one_waits_for_a_sharp_one(pictures, judged):
    walk = pictures["walk"][:20].copy()
    assert sum(judged(walk[[0] * 20], step_s=0.11)[1]) == 5
    kept = judged(walk)[1]
    row = 10 + kept[10:].index(True)
    walk[row] = cv2.GaussianBlur(walk[row], (0, 0), 1.0)
    assert sum(kept) >= 10 and judged(walk)[1][row : row + 2] == [False, True]
