import os
import shutil

import cv2
import numpy as np
import PIL.Image
import pytest

from slam_core.geometry.camera import Camera
from slam_io.calibration.files import write_calibration
from slam_io.logs.poses import read_trajectory
from slam_io.recordings.sources import open_recording
from slam_lab.scenes.altering import altered
from tests.slam_io.making import Notes, put, unlike, write_files
from tests.support import ROOT


def write_photos(folder, details):
    for number, tags in enumerate(details):
        (exif := PIL.Image.Exif())[0x8769] = tags
        PIL.Image.new("L", (64, 48)).save(folder / f"DSC_{number}.jpg", exif=exif)


@pytest.mark.parametrize(
    ("seconds", "times_s", "words"),
    [
        ([0, 3, 3, 6], [0, 3, 3.5, 6], "spread over the 1 s"),
        ([0, 2, None, 6], [0, 2, 4, 6], "no EXIF time in DSC_2.jpg"),
        ([5, 5, 5], [0, 0.1, 0.2], "--fps"),
        ([None, 5, None], [0, 0.1, 0.2], "--fps"),
    ],
)
def test_photos_keep_the_exif_times_that_they_have(tmp_path, seconds, times_s, words):
    write_photos(tmp_path, [{} if s is None else {0x9003: f"2024:05:01 00:00:0{s}"} for s in seconds])
    recording = open_recording(tmp_path, fps=10, progress=(said := Notes()))
    assert [frame.time_s % 60 for frame in recording] == pytest.approx(times_s) and words in said.text


def test_frames_and_poses_with_the_same_coarse_stamps_stay_paired(tmp_path):
    put(tmp_path, *(f"rgb/{n}.png" for n in range(4)))
    listing = "".join(f"{n // 2} rgb/{n}.png\n" for n in range(4))
    rows = "".join(f"{n // 2} {n} 0 0 0 0 0 1\n" for n in range(4))
    poses = read_trajectory(write_files(tmp_path, {"rgb.txt": listing, "poses": rows}) / "poses")
    assert [poses.at(frame.time_s).translation[0] for frame in open_recording(tmp_path)] == [0, 1, 2, 3]


def test_one_calibration_for_two_lenses_is_noted(tmp_path):
    write_photos(tmp_path, [{0xA405: 26}, {0xA405: 77}])
    write_calibration(tmp_path / "camera.yaml", Camera.centred(64, 48, 50))
    open_recording(tmp_path, progress=(said := Notes()))
    assert "from 26 to 77 mm" in said.text


def test_pictures_beyond_kittis_times_and_the_pages_of_a_stack_are_named(tmp_path):
    put(tmp_path, *(f"image_0/00000{n}.png" for n in range(3)))
    write_files(tmp_path, {"times.txt": "0\n0.1\n"})
    recording = open_recording(tmp_path, progress=(said := Notes()))
    assert recording.length == 2
    pages = [PIL.Image.fromarray(np.full((48, 64), n, np.uint8)) for n in range(2)]
    pages[0].save(tmp_path / "a.tif", save_all=True, append_images=pages[1:])
    open_recording(tmp_path / "a.tif", progress=said)
    assert "skipped 000002.png" in said.text and "only the first of the pictures in a.tif" in said.text


@pytest.mark.parametrize("cameras", [("left", "right"), ("mav0/cam0/data", "mav0/cam1/data")])
def test_a_rigs_second_camera_is_left_out_by_name(tmp_path, cameras):
    put(tmp_path, *(f"{camera}/17000000{n}0.png" for camera in cameras for n in range(3)))
    recording = open_recording(tmp_path, progress=(said := Notes()))
    assert recording.is_video and recording.length == 3 and cameras[1] in said.text


def test_names_that_are_not_utf_8_can_be_stored(tmp_path):
    PIL.Image.new("L", (64, 48)).save(tmp_path / os.fsdecode(b"caf\xe9.png"))
    assert [frame.name for frame in open_recording(tmp_path)] == ["caf\\xe9.png"]


@pytest.fixture(scope="module")
def clip(visit, tmp_path_factory):
    return altered(visit, tmp_path_factory.mktemp("clip"), order=range(8))


def test_4k_is_shrunk_with_its_intrinsics(tmp_path):
    cv2.imwrite(str(tmp_path / "a.jpg"), np.zeros((2160, 3840), np.uint8))
    write_calibration(tmp_path / "camera.yaml", Camera.centred(3840, 2160, 3000.0))
    (frame,) = open_recording(tmp_path)
    assert frame.grey().shape == (720, 1280) and frame.camera == Camera.centred(1280, 720, 1000.0)


def test_a_folder_of_photos_as_people_keep_it(clip, tmp_path):
    picture = PIL.Image.open(clip / "rgb/000000.jpg")
    exif = PIL.Image.Exif()
    exif[0x0112] = 6
    picture.rotate(90, expand=True).save(tmp_path / "frame9.JPG", exif=exif, quality=95)
    picture.resize((240, 180)).save(tmp_path / "Frame10.png")
    shutil.copy(ROOT / "tests/samples/room.heic", tmp_path / "frame11.HEIC")
    for stray in ("notes.txt", "._frame9.JPG", "frame12.jpg"):
        (tmp_path / stray).write_text("not a picture")
    progress = Notes()
    frames = list(open_recording(tmp_path, progress=progress))
    assert [(frame.name, frame.size) for frame in frames] == [
        ("frame9.JPG", (480, 360)),
        ("Frame10.png", (240, 180)),
        ("frame11.HEIC", (160, 120)),
    ]
    assert unlike(frames[0].colour(), np.asarray(picture)[..., ::-1]) < 3
    assert frames[2].colour().std() > 20
    assert "skipped 1 of 4" in progress.notes[0] and "no calibration" in progress.notes[-1]


def test_a_listed_frame_that_is_missing_is_counted(clip, tmp_path):
    shutil.copytree(clip, tmp_path / "copy")
    (tmp_path / "copy/rgb/000003.jpg").unlink()
    progress = Notes()
    assert open_recording(tmp_path / "copy", progress=progress).length == 7
    assert "skipped 1 of 8" in progress.notes[0]
