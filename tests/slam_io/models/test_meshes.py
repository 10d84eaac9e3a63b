import numpy as np
import PIL.Image
import pytest
import trimesh

from slam_core.errors import InputError
from slam_io.models.meshes import read_mesh
from tests.slam_io.making import Notes


@pytest.mark.parametrize(
    "name",
    [
        "../textures/my wall.png",
        "..\\Textures\\My Wall.PNG",
        "C:\\work\\my wall.png",
        "-s 1 1 1 ../textures/my wall.png",
        "gone.png",
    ],
)
def test_an_objs_texture_is_found_beside_its_folder(tmp_path, name):
    for folder in ("source", "textures"):
        (tmp_path / folder).mkdir()
    PIL.Image.new("RGB", (8, 8), "red").save(tmp_path / "textures/my wall.png")
    (tmp_path / "source/a.mtl").write_text(f"newmtl m\nmap_Kd {name}\n")
    (tmp_path / "source/a.obj").write_text(
        "mtllib a.mtl\nusemtl m\nv 0 0 0\nv 1 0 0\nv 0 1 0\nvt 0 0\nvt 1 0\nvt 0 1\nf 1/1 2/2 3/3\n"
    )
    mesh = read_mesh(tmp_path / "source/a.obj", said := Notes())
    assert "gone.png" in said.text if name == "gone.png" else mesh.textures[0][0, 0].tolist() == [0, 0, 255]


def test_compressed_gltf_is_decoded_or_refused_by_name(tmp_path):
    (tmp_path / "a.glb").write_bytes(
        data := trimesh.creation.box((1, 2, 3)).export(file_type="glb", extension_draco=True)
    )
    assert b"KHR_draco" in data and np.ptp(read_mesh(tmp_path / "a.glb").vertices, axis=0) == pytest.approx(
        [1, 2, 3], abs=1e-3
    )
    (tmp_path / "a.gltf").write_text('{"extensionsRequired": ["EXT_meshopt_compression"]}')
    with pytest.raises(InputError, match="EXT_meshopt_compression"):
        read_mesh(tmp_path / "a.gltf")


def test_an_obj_as_windows_saves_it(tmp_path):
    PIL.Image.new("RGB", (8, 8), "red").save(tmp_path / "façade.png")
    (tmp_path / "a.mtl").write_text("newmtl m\r\nmap_Kd façade.png\r\n", "cp1252")
    shape = "mtllib a.mtl\nusemtl m\nv 0 0 0\nv 1 0 0\nv 0 1 0\nvt 0 0\nvt 1 1\nf 1/1 2/2 3/1\n"
    (tmp_path / "a.obj").write_text(shape, "utf-8-sig")
    assert read_mesh(tmp_path / "a.obj").textures[0][0, 0].tolist() == [0, 0, 255]
