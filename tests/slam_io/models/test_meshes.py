import numpy as np
import PIL.Image
import pytest
import trimesh

from slam_core.errors import InputError
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid
from slam_core.rendering.renderer import Renderer
from slam_io.models.meshes import read_mesh
from tests.slam_io.making import Notes

SMALL = Camera.centred(64, 48, 50.0)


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


@pytest.mark.parametrize("suffix", ["obj", "glb", "ply"])
def test_textures_are_read_the_right_way_up(tmp_path, suffix):
    picture = PIL.Image.fromarray(
        np.repeat([[[255, 0, 0]], [[0, 0, 255]]], 8, axis=0).repeat(16, axis=1).astype(np.uint8)
    )
    model = trimesh.Trimesh([[-1, -1, 2], [1, -1, 2], [1, 1, 2], [-1, 1, 2]], [[0, 1, 2], [0, 2, 3]])
    model.visual = trimesh.visual.TextureVisuals(
        [[0.01, 0.99], [0.99, 0.99], [0.99, 0.01], [0.01, 0.01]], image=picture
    )
    model.visual = model.visual.to_color() if suffix == "ply" else model.visual
    model.export(tmp_path / f"model.{suffix}")
    image = Renderer(read_mesh(tmp_path / f"model.{suffix}")).render(SMALL, [Rigid()])[0][0]
    assert image[2, 32, 2] > 200 < image[45, 32, 0]
