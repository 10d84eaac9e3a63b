from dataclasses import replace

import cv2
import numpy as np
import pytest

from slam_core.errors import InputError
from slam_io.recordings.masking import NO_MASK, masked
from slam_io.recordings.recorder import Recorder
from slam_io.recordings.sources import open_recording
from tests.slam_io.making import Notes, write_video
from tests.support import eventually


@pytest.fixture(scope="module")
def walk(visit):
    """The recording, and its pictures."""
    recording = open_recording(visit)
    return recording, [frame.grey() for frame in recording]


def drawn(walk, draw):
    recording, pictures = walk
    frames = [
        replace(frame, decode=lambda colour, n=n: draw(pictures[n].copy(), n))
        for n, frame in enumerate(recording)
    ]
    return replace(recording, frames=lambda: iter(frames))


def clock(picture, number):
    for grey, thickness in ((0, 5), (255, 2)):
        cv2.putText(picture, f"CAM 1  10:22:{7 * number % 100:02d}", (8, 30), 0, 0.8, grey, thickness)
    return picture


def bonnet(picture, number):
    inside = cv2.ellipse(np.zeros_like(picture), (240, 400), (290, 120), 0, 0, 360, 1, -1) > 0
    return np.where(inside, 10 + picture[::-1] // 6, picture)


def bars(picture, number):
    picture[:, :60] = picture[:, -60:] = 0
    return picture


@pytest.mark.parametrize(
    ("draw", "place"), [(clock, "top left"), (bonnet, "bottom"), (bars, "left and right")]
)
def test_what_is_fixed_is_found_and_leaves_no_features(walk, draw, place):
    frame = list(masked(drawn(walk, draw), None, said := Notes()))[40]
    changed = frame.unmasked().grey() != walk[1][40]
    assert f"at the {place}," in said.text
    assert frame.mask.hidden[changed].mean() > 0.99 and frame.mask.hidden.mean() < changed.mean() + 0.06
    features = cv2.SIFT.create(contrastThreshold=0.015).detect(
        frame.grey(), frame.mask.hidden.astype(np.uint8)
    )
    assert len(features) <= 3


def straight_towards_mountains(walk):
    """The top of the picture is at infinity, and the ground below streams out from the horizon's middle."""
    ground = cv2.resize(walk[1][0], None, fx=2, fy=2)
    rows, columns = np.indices((240, 480), np.float32) + 1

    def draw(picture, number):
        across, ahead = 150 * (columns - 240) / rows, 40_000 / rows + 1.2 * number
        return np.vstack(
            [
                walk[1][50][:120],
                cv2.remap(ground, across, ahead, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP),
            ]
        )

    return draw


@pytest.mark.parametrize(
    "scene",
    [
        lambda walk: lambda picture, n: picture,
        lambda walk: lambda picture, n: clock(walk[1][0].copy(), n),
        straight_towards_mountains,
    ],
    ids=["plain", "still", "drive"],
)
def test_scenery_is_left_alone(walk, scene):
    recording = drawn(walk, scene(walk))
    assert masked(recording, None, said := Notes()) is recording and not said.notes


def test_a_live_source_gets_its_mask_as_it_goes(walk):
    frames = list(drawn(walk, clock))

    def to_and_fro():
        for number in range(10**6):
            yield replace(frames[abs(12 * number % 168 - 84)], time_s=number)

    live = iter(masked(replace(walk[0], frames=to_and_fro, length=None), None, Notes()))
    assert eventually(lambda: next(live).mask).hidden[20, 20]


def test_a_given_mask_is_scaled_and_saved_with_the_plain_frames(walk, tmp_path):
    picture = np.full((90, 120), 255, np.uint8)
    picture[60:] = 0
    cv2.imwrite(str(tmp_path / "mask.png"), picture)
    frame = next(iter(recording := masked(walk[0], tmp_path / "mask.png", Notes())))
    assert frame.mask.hidden[240:].all() and np.array_equal(frame.grey()[:220], walk[1][0][:220])
    recorder = Recorder(tmp_path / "saved", recording)
    recorder.add(frame)
    recorder.close()
    (plain,), (again,) = (
        masked(open_recording(tmp_path / "saved"), mask, Notes()) for mask in (NO_MASK, None)
    )
    assert np.array_equal(plain.grey(), walk[1][0]) and np.array_equal(again.grey(), frame.grey())
    for wrong, message in ((picture.T, "another shape"), (0 * picture, "leaves out 100%")):
        cv2.imwrite(str(tmp_path / "mask.png"), wrong)
        with pytest.raises(InputError, match=message):
            masked(walk[0], tmp_path / "mask.png", Notes())


def test_a_video_is_searched_at_its_key_frames(walk, tmp_path):
    pictures = [cv2.cvtColor(frame.grey(), cv2.COLOR_GRAY2BGR) for frame in drawn(walk, clock)]
    path = write_video(tmp_path / "a.mp4", pictures, prepare=lambda stream: setattr(stream, "gop_size", 5))
    recording = open_recording(path)
    assert [next(run).time_s for run in recording.excerpts(3)] == [0, 3, 6]
    assert next(iter(masked(recording, None, Notes()))).mask.hidden[20, 20]


@pytest.mark.parametrize(
    ("name", "rows"), [("kitchen-a", slice(90)), ("kitti-00", slice(45, 57)), ("kitti-00", slice(90))]
)
def test_real_stripes_and_streets_are_left_alone(data, name, rows):
    recording = open_recording(data / name)
    frames = list(recording)[rows]
    clip = replace(recording, frames=lambda: iter(frames), length=len(frames))
    assert masked(clip, None, Notes()) is clip
