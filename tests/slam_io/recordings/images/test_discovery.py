import cv2
import numpy as np
import pytest

from slam_io.recordings.images.discovery import find_photos
from slam_io.recordings.sources import open_recording
from tests.slam_io.making import Notes, put, write_files

PHOTOS = ["conf_room_1.jpg", "frame_1.jpg", "mask_shop.jpg", "vertex_1.jpg"]


@pytest.mark.parametrize(
    "name",
    [
        "depth_00001.png",
        "depth000001.png",
        "conf_00001.png",
        "thumb_00000.jpg",
        "thumbnail.jpg",
        "textured_output.jpg",
        "model_material0000_map_Kd.png",
        "frame_1_mask.jpg",
        "mask_frame_1.png",
        "frame_1.jpg.png",
        "textures/wall.jpg",
    ],
)
def test_what_an_app_writes_beside_its_photos_is_left_out_by_name(tmp_path, name):
    put(tmp_path, *PHOTOS, name)
    found = find_photos(tmp_path, said := Notes())
    assert [path.name for path in found] == PHOTOS
    assert f"left out {name.split('/')[0]}" in said.text


def test_under_other_names_it_is_known_by_its_content_or_its_mesh(tmp_path):
    put(tmp_path, *PHOTOS, "wall.jpg")
    put(tmp_path, "d_1.png", "d_2.png", dtype=np.uint16)
    cv2.imwrite(str(tmp_path / "c_1.png"), np.tile(np.uint8([0, 1, 2]), (48, 20)))
    write_files(tmp_path, {"a.mtl": "newmtl m\nmap_Kd wall.jpg\n"})
    assert [path.name for path in find_photos(tmp_path, Notes())] == PHOTOS


def test_a_folder_of_nothing_else_is_read(tmp_path):
    put(tmp_path, "preview_1.png", "preview_2.png", dtype=np.uint16)
    assert len(find_photos(tmp_path, Notes())) == 2


@pytest.mark.parametrize(
    "name", ["IMG_2.DNG", "walk.MOV", "transforms_train.json", "sparse/0/images.bin", "frame_1.json"]
)
def test_pictures_and_poses_that_are_not_read_are_named(tmp_path, name):
    put(write_files(tmp_path, {name: ""}), "IMG_1.jpg")
    assert len(find_photos(tmp_path, said := Notes())) == 1 and f"did not read {name}" in said.text


def test_subfolders_are_read_but_not_what_was_derived_from_the_photos(tmp_path):
    photos = ["1.jpg", "day2/1.jpg", "day10/deep/1.jpg", "images/2.jpg"]
    put(
        tmp_path, *photos, "1.depth.png", "Masks/1.png", "day2/thumbnails/1.jpg", "images_4/2.jpg", ".a/1.jpg"
    )
    put(tmp_path, "range/1.png", dtype=np.uint16)
    (tmp_path / "day2/loop").symlink_to(tmp_path)
    recording = open_recording(tmp_path, progress=(said := Notes()))
    assert [frame.name for frame in recording] == photos and not recording.is_video
    assert all(
        name in said.text for name in ("1.depth.png", "Masks", "thumbnails", "images_4", "range", "day2")
    )
