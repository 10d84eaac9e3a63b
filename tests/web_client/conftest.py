"""Chromium, whose camera plays the rendered room, and a server of that room's map."""

import http.client
import json
import shutil
from contextlib import closing

import cv2
import numpy as np
import pytest

from slam_core.maps.annotation_file import AnnotationFile
from slam_core.maps.annotations import Annotation
from slam_core.maps.contents.surfaces import Tile, write_surface
from slam_core.maps.store import MapStore, MapWriter
from slam_core.rendering.surface import Surface
from slam_io.logs.poses import read_trajectory
from slam_lab.scenes import places
from slam_lab.servers import serving
from slam_lab.web.browser import PHONE, chromium, find_chromium
from slam_lab.web.numbered import RECORDER, write_video
from slam_lab.web.three_example import static_site
from tests.web_client.driving import EDITOR, GUEST, ON_THE_TABLE, ROWS


@pytest.fixture(scope="session")
def browser(visit, tmp_path_factory):
    if not find_chromium():
        pytest.skip("needs Chromium on the PATH")
    pictures = (cv2.imread(str(visit / f"rgb/{row:06d}.jpg")) for row in ROWS)
    video = write_video(tmp_path_factory.mktemp("camera") / "visit.y4m", pictures, rate=8)
    with chromium(video) as running:
        yield running


@pytest.fixture(scope="session")
def site(room_map, tmp_path_factory):
    """A copy of the map with the room's true surface, and the flags to serve it with."""
    folder = tmp_path_factory.mktemp("site")
    (folder / "tokens").write_text(f"{EDITOR} annotate\n{GUEST}")
    writer = MapWriter(shutil.copytree(room_map, folder / "room", ignore=shutil.ignore_patterns("surface")))
    mesh = places.room()
    surface = Surface(mesh.vertices, np.full(mesh.vertices.shape, 200, np.uint8), mesh.triangles)
    write_surface(writer, [Tile.of(surface, 0.001)])
    writer.finish(MapStore(room_map).manifest)
    return writer.folder, ["--tokens", str(folder / "tokens")]


@pytest.fixture(scope="session")
def app_site(tmp_path_factory):
    """The folder and the address of another origin, which `web` allows."""
    folder = tmp_path_factory.mktemp("app")
    with static_site(folder) as origin:
        yield folder, origin.removeprefix("http://")


@pytest.fixture(scope="session")
def web(site, app_site):
    with serving(site[0], *site[1], "--web", "127.0.0.1:0", "--cors", f"http://{app_site[1]}") as running:
        yield running


@pytest.fixture(scope="session")
def kitchen(data, map_of, app_site, tmp_path_factory):
    """A server of kitchen-a's map, with a label on the table, and the map's folder."""
    folder = tmp_path_factory.mktemp("kitchen") / "kitchen"
    AnnotationFile(shutil.copytree(map_of(data / "kitchen-a"), folder)).add(
        [Annotation("label", ON_THE_TABLE)]
    )
    with serving(folder, "--web", "127.0.0.1:0", "--cors", f"http://{app_site[1]}") as running:
        yield running, folder


@pytest.fixture(autouse=True)
def _no_content_is_left(request):
    """It is removed through the server, which would notice a change of the file only later."""
    if not {"site", "web"} <= set(request.fixturenames):
        yield
        return
    content, address = (
        AnnotationFile(request.getfixturevalue("site")[0]),
        request.getfixturevalue("web").port("web"),
    )
    yield
    with closing(http.client.HTTPConnection(address)) as connection:
        for annotation in content.read():
            body = json.dumps({"id": annotation.id})
            connection.request("POST", "/v1/remove-annotation", body, {"Authorization": f"Bearer {EDITOR}"})
            connection.getresponse().read()


@pytest.fixture
def open_page(browser, web):
    pages = []

    def opened(path, size=PHONE, scripts=(), address=None):
        pages.append(browser.open(f"http://{address or web.port('web')}{path}", size, [RECORDER, *scripts]))
        return pages[-1]

    browser.allow_camera()
    browser.faults.clear()
    yield opened
    for page in pages:
        page.close()
    assert not browser.faults


@pytest.fixture(scope="session")
def truth(visit):
    return [read_trajectory(visit / "groundtruth.txt").pose(row) for row in ROWS]
