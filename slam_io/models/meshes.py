"""OBJ, PLY and glTF meshes, with their textures or vertex colours."""

import io
import json
import logging
import re
from pathlib import Path, PureWindowsPath
from typing import Any, BinaryIO
from urllib.parse import unquote

import numpy as np
import trimesh

from slam_core.errors import InputError
from slam_core.rendering.mesh import Mesh
from slam_core.runtime.progress import SILENT, Progress
from slam_core.storage.reading import decode_text, require_file
from slam_io.text.names import find_file, is_file

MAX_MESH_BYTES = 2**30
_SUFFIXES = (".obj", ".ply", ".gltf", ".glb")
_ASSET_SUFFIXES = (".mtl", ".png", ".jpg", ".jpeg", ".tga", ".bmp", ".tif", ".tiff", ".webp")
# The glTF extensions that a file may require: trimesh reads them, or they do not change the surface.
_EXTENSIONS = {
    "KHR_draco_mesh_compression",
    "KHR_materials_unlit",
    "KHR_materials_pbrSpecularGlossiness",
    "KHR_lights_punctual",
    "EXT_texture_webp",
}
# What may precede a texture's name in a material file, such as `-s 1 1 1`.
_MAP_OPTIONS = re.compile(r"^(-[a-z]+( +(-?[\d.]+|on|off))+ +)+")


def read_mesh(path: Path, progress: Progress = SILENT) -> Mesh:
    """The mesh in the file's own coordinates. Textures that are not found are named in a note."""
    require_file(path, MAX_MESH_BYTES)
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{path} is not a kind of mesh that is read: give one of {', '.join(_SUFFIXES)}")
    logging.getLogger("trimesh").setLevel(logging.CRITICAL)
    assets = _Assets(path.resolve().parent)
    try:
        if unknown := sorted(_required_extensions(path) - _EXTENSIONS):
            raise InputError(
                f"{path} needs the glTF extension {unknown[0][:60]}, which is not read: export it without"
            )
        with _opened(path) as file:
            scene = trimesh.load_scene(
                file, path.suffix[1:].lower(), assets, process=False, allow_remote=False
            )
        geometries = scene.dump()
        parts = [_part(part) for part in geometries if isinstance(part, trimesh.Trimesh) and len(part.faces)]
    except InputError:
        raise
    except Exception as error:  # Its parsers raise whatever the fault happens to trip.
        cause = f"{assets.missing[0]} is not found" if assets.missing else type(error).__name__
        raise InputError(f"{path} cannot be read as a mesh ({cause}): export it again") from None
    if assets.missing:
        progress.note(
            f"{path} names {', '.join(assets.missing[:3])}, which is not found, so parts of it have no "
            "texture"
        )
    if 0 < len(parts) < len(geometries):
        progress.note(f"left out {len(geometries) - len(parts)} parts of {path} that are points or lines")
    if not all(part.vertices.any() for part in parts):
        raise InputError(
            f"{path} has a part whose vertices cannot be decoded: export it again, without Draco compression"
        )
    mesh = Mesh.join(parts) if parts else None
    if (
        mesh is None
        or not np.isfinite(mesh.vertices).all()
        or not 0 <= mesh.triangles.min() <= mesh.triangles.max() < len(mesh.vertices)
    ):
        raise InputError(f"{path} has no valid triangles: export it as a mesh, and not as a point cloud")
    return mesh


class _Assets(trimesh.resolvers.FilePathResolver):  # type: ignore[misc]
    """Finds the files that a mesh names, in its folder or the one above, and in no other."""

    def __init__(self, folder: Path) -> None:
        super().__init__(str(folder))
        self._folders = [folder]
        self.missing: list[str] = []

    def get(self, name: str) -> bytes:
        """A file's bytes. Its name may be a URI, follow a material's options, or be the exporter's path."""
        home = self._folders[0]
        plain = _MAP_OPTIONS.sub("", name.strip()).strip('"')
        base = PureWindowsPath(plain).name
        spellings = (plain, unquote(plain), base, f"textures/{base}", f"../textures/{base}")
        for path in (find_file(folder, spelling) for spelling in spellings for folder in self._folders):
            is_asset = path.suffix.lower() in _ASSET_SUFFIXES
            if is_file(path) and path.resolve().is_relative_to(home.parent if is_asset else home):
                require_file(path, MAX_MESH_BYTES)
                if path.suffix.lower() == ".mtl":
                    self._folders.append(path.parent)  # Its textures are named from there.
                with _opened(path) as file:
                    return file.read()
        self.missing.append(plain[:100])
        raise FileNotFoundError(name)


def _opened(path: Path) -> BinaryIO:
    """The file's bytes. OBJ and MTL are text in any encoding, and are given as plain UTF-8."""
    if path.suffix.lower() in (".obj", ".mtl"):
        return io.BytesIO(decode_text(path.read_bytes())[0].encode())
    return path.open("rb")


def _required_extensions(path: Path) -> set[str]:
    if path.suffix.lower() not in (".gltf", ".glb"):
        return set()
    with path.open("rb") as file:
        head = file.read(20)
        is_binary = head.startswith(b"glTF")
        text = file.read(int.from_bytes(head[12:16], "little")) if is_binary else head + file.read()
    return set(json.loads(text).get("extensionsRequired", ()))


def _part(part: Any) -> Mesh:
    vertices = np.array(part.vertices, float)
    triangles = np.array(part.faces)
    visual = part.visual
    if visual.kind in ("vertex", "face"):
        return Mesh.untextured(vertices, triangles, np.array(visual.vertex_colors)[:, 2::-1] / 255)
    material = getattr(visual, "material", None)
    picture = getattr(material, "baseColorTexture", None) or getattr(material, "image", None)
    if picture is None or visual.uv is None or max(picture.size) <= 2:  # Trimesh makes up a tiny one.
        return Mesh.untextured(vertices, triangles)
    uvs = np.nan_to_num(np.array(visual.uv)[triangles] * (1, -1) + (0, 1))
    texture = np.ascontiguousarray(np.asarray(picture.convert("RGB"))[..., ::-1])
    return Mesh(vertices, triangles, np.ones_like(vertices), uvs, np.zeros(len(triangles), int), [texture])
