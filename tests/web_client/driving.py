"""What the tests of the pages share, besides fixtures."""

import numpy as np

from slam_lab.scenes import places
from slam_lab.web.numbered import shown_frames
from slam_lab.web.replay import errors

EDITOR, GUEST = "an+editor's/token&of=length", "a-guest-token-of-length"
FRAGMENT = "#token=an%2Beditor's%2Ftoken%26of%3Dlength"
ROWS = [*range(40), *range(40, 0, -1)]  # To and fro, so that the video loops smoothly.
WALL_Y = places.ROOM[1] / 2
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
