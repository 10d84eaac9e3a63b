import os

import numpy as np
import PIL.Image
import pycolmap
import pytest
from scipy.spatial.transform import Rotation

from map_builder.conversion.colmap import read_model
from slam_core.geometry.transforms import Rigid
from slam_core.maps.store import MapStore
from slam_io.logs.poses import read_trajectory
from slam_io.recordings.sources import open_recording
from tests.slam_io.making import Notes, write_files
from tests.support import cli, refusal


def test_the_largest_of_several_models_is_read_and_the_others_are_named(tmp_path):
    for model, count in enumerate((2, 3)):
        images = "".join(f"{n + 1} 1 0 0 0 0 0 0 1 {n}.jpg\n\n" for n in range(count))
        files = {"cameras.txt": "1 PINHOLE 64 48 60 60 32 24\n", "images.txt": images, "points3D.txt": ""}
        write_files(tmp_path / f"sparse/{model}", files)
    assert len(read_model(tmp_path, said := Notes())) == 3 and "sparse/0 (2 images)" in said.text


def test_photos_that_exif_turns_are_upright_in_the_map_and_as_stored_in_the_model(survey, tmp_path):
    (photos := tmp_path / "photos").mkdir()
    frames = list(open_recording(survey))[:4]
    for frame, (turns, orientation) in zip(frames, [(0, 1), (1, 6), (2, 3), (3, 8)], strict=True):
        (exif := PIL.Image.Exif())[0x0112] = orientation
        PIL.Image.fromarray(np.rot90(frame.grey(), turns)).save(photos / f"{turns}.png", exif=exif)
    truth = read_trajectory(survey / "groundtruth.txt")[:4]
    rolls = [Rigid(Rotation.from_euler("z", 90 * turns, degrees=True).as_matrix()) for turns in range(4)]
    stored = [(truth.pose(turns) @ rolls[turns]).inverse() for turns in range(4)]
    rows = [" ".join(map(str, [*np.roll(pose.quaternion, 1), *pose.translation])) for pose in stored]
    images = (f"{n + 1} {row} {n % 2 + 1} {n}.png\n\n" for n, row in enumerate(rows))
    cameras = "1 PINHOLE 480 360 375 375 240 180\n2 PINHOLE 360 480 375 375 180 240\n"
    write_files(tmp_path / "in", {"cameras.txt": cameras, "images.txt": "".join(images), "points3D.txt": ""})

    cli("map", "import", tmp_path / "in", "--images", photos, "--out", tmp_path / "map")
    views = MapStore(tmp_path / "map").views()
    assert {view.camera for view in views} == {frames[0].camera}
    assert np.allclose([view.world_from_camera.rotation for view in views], truth.rotations, atol=1e-6)

    cli("map", "export", tmp_path / "map", "--out", tmp_path / "out")
    model = pycolmap.Reconstruction(tmp_path / "out")
    assert model.compute_mean_reprojection_error() < 0.5
    for number, pose in enumerate(stored):
        image = model.find_image_with_name(f"{number}.png")
        assert (image.camera.width, image.camera.height) == PIL.Image.open(photos / image.name).size
        assert image.cam_from_world().matrix() == pytest.approx(pose.matrix[:3], abs=1e-6)
    assert "another model" in refusal(
        "map", "export", tmp_path / "map", "--format", "colmap-text", "--out", tmp_path / "out"
    )


@pytest.mark.parametrize("name", ["my photo 1.jpg", os.fsdecode(b"caf\xe9.jpg")])
def test_a_colmap_text_model_may_name_any_file(tmp_path, name):
    (tmp_path / "cameras.txt").write_text("1 PINHOLE 64 48 60 60 32 24\n")
    (tmp_path / "images.txt").write_bytes(os.fsencode(f"1 1 0 0 0 0 0 0 1 {name}\n\n"))
    (tmp_path / "points3D.txt").touch()
    assert list(read_model(tmp_path)) == [name]
