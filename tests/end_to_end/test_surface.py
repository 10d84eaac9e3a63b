"""A map's surface through the commands: built, extended, compressed, upgraded, exported, served and drawn."""

import json
import shutil
import urllib.error
import urllib.request
from dataclasses import replace

import av
import cv2
import numpy as np
import pycolmap
import pytest
import trimesh

from map_builder.surface import adding
from slam_core.maps.annotation_file import AnnotationFile
from slam_core.maps.annotations import Annotation
from slam_core.maps.contents.surfaces import has_surface, read_surface, read_tiles, surface_bytes
from slam_core.maps.store import MapStore
from slam_core.rendering.renderer import Renderer
from slam_lab.scenes import places
from slam_lab.scenes.filming import room_survey, room_visit
from slam_lab.servers import serving
from tests.support import CAMERA, cli, refusal
from tests.surfaces import give_surface, sheet

TOKEN = "a-guest-token-of-length"
FIRST, SECOND = room_survey(24)[:5], room_survey(24)[5:9]


@pytest.fixture(scope="module")
def part(once, film):
    return once("surface-part", lambda folder: film.record(folder, FIRST))


@pytest.fixture(scope="module")
def built(once, part):
    poses = part / "groundtruth.txt"
    return once(
        "surface-map", lambda out: cli("map", "build", part, "--poses", poses, "--out", out, "--surface")
    )


def share_right(folder, pose):
    """Of the pixels of a view, those whose depth on the surface is within 5 cm of the room's."""
    meshes = read_surface(MapStore(folder)).mesh, places.room()
    found, true = (Renderer(mesh).render(CAMERA.within(10_000), [pose])[1] for mesh in meshes)
    return np.mean(np.abs(1 / np.maximum(found, 1e-6) - 1 / true) < 0.05)


def test_a_build_makes_the_rooms_surface_and_shows_it_in_the_report(built):
    assert share_right(built, FIRST.pose(2)) > 0.85
    report = built.with_name(f"{built.name}.report.html").read_text()
    assert report.count("<h2>The surface</h2>") == 1 and "From above and from the side" in report
    assert not list(built.parent.glob(f".{built.name}.*"))


def test_extend_adds_to_the_surface_and_compress_keeps_it(built, film, tmp_path):
    more = film.record(tmp_path / "more", SECOND)
    cli("map", "extend", built, more, "--poses", more / "groundtruth.txt", "--out", tmp_path / "grown")
    assert share_right(tmp_path / "grown", SECOND.pose(2)) > share_right(built, SECOND.pose(2)) + 0.1
    old, grown = ({tile.id for tile in read_tiles(MapStore(each))} for each in (built, tmp_path / "grown"))
    assert old < grown
    cli("map", "compress", built, "--selection", "greedy", "--out", tmp_path / "small")
    assert {tile.id for tile in read_tiles(MapStore(tmp_path / "small"))} == old


def test_a_failed_surface_leaves_the_map_and_upgrade_adds_it(part, tmp_path, monkeypatch):
    def out_of_memory(*arguments):
        raise MemoryError

    folder = tmp_path / "map"
    with monkeypatch.context() as patch:
        patch.setattr(adding, "estimate_depths", out_of_memory)
        said = cli("map", "build", part, "--poses", part / "groundtruth.txt", "--out", folder, "--surface")
    assert "MemoryError" in said and not has_surface(before := MapStore(folder))
    assert "map upgrade" in refusal("map", "export", folder, "--out", tmp_path / "a.glb")
    cli("map", "upgrade", folder, "--images", part, "--out", folder, "--surface")
    assert share_right(folder, FIRST.pose(2)) > 0.85
    assert MapStore(folder).manifest.frame_id == before.manifest.frame_id


def test_the_surface_is_exported_in_the_maps_frame_and_with_y_up(built, tmp_path):
    store = MapStore(built)
    surface = read_surface(store)
    for name in ("a.ply", "a.glb"):
        cli("map", "export", built, "--format", "surface", "--out", tmp_path / name)
    ply = trimesh.load(tmp_path / "a.ply", process=False)
    assert (ply.vertices == surface.vertices).all() and (ply.faces == surface.triangles).all()
    assert (ply.visual.vertex_colors[:, :3] == surface.colours).all()
    glb = trimesh.load(tmp_path / "a.glb", process=False).to_geometry()
    up = np.array(store.manifest.frame.up)
    assert glb.vertices[:, 1] == pytest.approx(surface.vertices @ up, abs=1e-5)
    assert np.linalg.det(np.linalg.lstsq(surface.vertices, glb.vertices)[0]) == pytest.approx(1, abs=1e-4)
    assert ".ply or .glb" in refusal(
        "map", "export", built, "--format", "surface", "--out", tmp_path / "a.obj"
    )


def test_a_colmap_model_gets_pinhole_pictures_that_its_points_fit(built, part, visit, tmp_path):
    out = tmp_path / "splat"
    assert "--images lacks" in refusal("map", "export", built, "--images", visit, "--out", out)
    assert not out.exists()
    cli("map", "export", built, "--format", "colmap", "--images", part, "--out", out)
    model = pycolmap.Reconstruction(out / "sparse/0")
    assert {camera.model.name for camera in model.cameras.values()} == {"PINHOLE"}
    assert model.num_images() == len(FIRST) and model.compute_mean_reprojection_error() < 0.5
    for image in model.images.values():
        picture = cv2.imread(str(out / "images" / image.name))
        under = [picture[int(each.xy[1]), int(each.xy[0]), 1] for each in image.points2D]
        assert (
            np.corrcoef(under, [model.points3D[each.point3D_id].color[1] for each in image.points2D])[0, 1]
            > 0.8
        )
    assert "not an empty folder" in refusal("map", "export", built, "--images", part, "--out", out)


def test_the_surface_is_served_under_the_tokens_and_hides_the_overlays_content(room_map, film, tmp_path):
    folder = shutil.copytree(room_map, tmp_path / "room")
    path = room_visit()[:24]
    pose = path.pose(20)
    left_half = sheet((-9, -9, 1), (9, 0, 0), (0, 18, 0))
    store = give_surface(
        folder,
        replace(left_half, vertices=pose.apply(left_half.vertices)),
        sheet((50, 0, 0), (1, 0, 0), (0, 1, 0)),
    )
    corners = pose.apply(np.array([[-0.8, -0.5, 2], [0.8, -0.5, 2], [0.8, 0.5, 2], [-0.8, 0.5, 2]]))
    AnnotationFile(folder).add([Annotation("quad", corners, colour=0xFF00FF)])
    (tokens := tmp_path / "tokens").write_text(TOKEN)
    with serving(folder, "--tokens", str(tokens), "--web", "127.0.0.1:0") as server:
        with pytest.raises(urllib.error.HTTPError, match="401"):
            fetch(server, "", {})
        near, far = fetch(server, TOKEN, {})["tiles"]
        few = fetch(server, TOKEN, {"near": {"x": 50}, "maxBytes": surface_bytes(store) // 100})
        assert few["tiles"] == [far] and few["refreshDistance"] > 1
        again = fetch(server, TOKEN, {"knownTiles": [near["id"]]})
        assert ["content" in tile for tile in again["tiles"]] == [False, True]
        source = film.record(tmp_path / "visit", path)
        flags = "--server", server.address, "--token-file", tokens, "--pace", "lockstep"
        cli("track", source, *flags, "--overlay", tmp_path / "a.mp4", "--out", tmp_path / "run")
    with av.open(tmp_path / "a.mp4") as video:
        shown = [frame.to_ndarray(format="bgr24") for frame in video.decode(video=0)][20]
    change = np.abs(shown.astype(int) - film.image(pose)).mean(axis=2)[120:240]
    assert change[:, 110:220].mean() < 15 < 30 < change[:, 260:370].mean()


def fetch(server, token, message):
    headers = {"Authorization": f"Bearer {token}"}
    request = urllib.request.Request(
        f"http://{server.port('web')}/v1/surface", json.dumps(message).encode(), headers
    )
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as answer:
        return json.load(answer)
