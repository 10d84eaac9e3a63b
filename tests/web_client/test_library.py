"""/anchorslam.js as an app uses it: from another origin, in an iframe, and through a bundler."""

import json
import re
import shutil
import subprocess

import numpy as np
import pytest

import anchorslam
from slam_core.maps.annotation_file import AnnotationFile
from tests.support import CAMERA, ROOT
from tests.web_client.driving import FRAGMENT, GUEST, WALL_Y, in_node, needs_npm_packages

TOOLS = ROOT / "node_modules"
APP = """
import { Session } from "anchorslam";

const session = new Session(location.hash.slice(1));
session.on("frame", (frame) => Object.assign(window, { frame, number: numberOn(frame.picture) }));
const stream = await navigator.mediaDevices.getUserMedia({ video: true });
Object.assign(window, { session, stream });
await session.start({ camera: stream });

function numberOn(picture) {
  const context = new OffscreenCanvas(48, 4).getContext("2d");
  context.drawImage(picture, 0, 0);
  return numberOf(context);
}
"""


@pytest.fixture(scope="module")
def installed(app_site):
    """An app that has installed the checkout, and three.js beside it."""
    folder = app_site[0]
    (folder / "package.json").write_text('{"type": "module"}')
    quiet = ["--offline", "--no-audit", "--no-fund", "--no-update-notifier", "--silent"]
    subprocess.run(["npm", "install", "--install-links", *quiet, ROOT], cwd=folder, check=True)
    for package in ("three", "@types"):
        (folder / "node_modules" / package).symlink_to(TOOLS / package)
    return folder


@needs_npm_packages
def test_the_example_passes_strict_type_checking_and_a_misuse_does_not(installed):
    shutil.copy(ROOT / "examples/three/main.js", installed / "example.ts")
    misuse = 'import { Session } from "anchorslam"; new Session("").on("frame", (it) => it.pose.position);'
    (installed / "misuse.ts").write_text(misuse)
    flags = [
        "--noEmit",
        "--strict",
        "--skipLibCheck",
        "--module",
        "nodenext",
        "--types",
        "three",
        "--lib",
        "es2022,dom",
    ]
    command = [TOOLS / ".bin/tsc", *flags, "example.ts", "misuse.ts"]
    (complaint,) = subprocess.run(command, cwd=installed, capture_output=True, text=True).stdout.splitlines()
    assert complaint.startswith("misuse.ts") and "possibly 'null'" in complaint


@needs_npm_packages
def test_a_bundled_app_of_another_origin_tracks_its_own_camera_and_shares_content(
    installed, app_site, open_page, web, site, truth
):
    (installed / "app.js").write_text(APP)
    bundle = ["app.js", "--bundle", "--minify", "--format=esm", "--outfile=bundle.js", "--log-level=error"]
    subprocess.run([TOOLS / ".bin/esbuild", *bundle], cwd=installed, check=True)
    (installed / "app.html").write_text('<script type="module" src="bundle.js"></script>')
    page = open_page(f"/app.html#http://{web.port('web')}/{FRAGMENT}", address=app_site[1])
    page.until("window.session?.surface.tiles.length")
    seen = page.until("""frame.pose && ({
        number,
        view: frame.cameraMatrix,
        projection: frame.projectionMatrix(0.1, 100),
        sigmas: [frame.positionSigma, frame.orientationSigmaDeg],
        hit: frame.hitTest(240, 40),
        pixel: frame.project(frame.hitTest(240, 40).point),
    })""")
    pose = truth[seen["number"]]
    ray = pose.rotation @ [*CAMERA.rays(np.array([[240.0, 40]]))[0], 1]
    point = pose.translation + ray * (WALL_Y - pose.translation[1]) / ray[1]
    assert seen["hit"]["point"] == pytest.approx(point, abs=0.03)
    assert seen["hit"]["normal"] == pytest.approx([0, -1, 0], abs=0.01)
    assert seen["pixel"] == pytest.approx({"x": 240, "y": 40, "hidden": False})
    view, projection = (np.reshape(seen[name], (4, 4)).T for name in ("view", "projection"))
    x, y, _, w = projection @ np.linalg.inv(view) @ [*point, 1]
    assert [240 * (1 + x / w) - 0.5, 180 * (1 - y / w) - 0.5] == pytest.approx([240, 40], abs=2)
    assert 0 < seen["sigmas"][0] < 0.1 and 0 < seen["sigmas"][1] < 2

    page.evaluate(
        f"session.annotate({{vertices: [{seen['hit']['point']}]}}).then((it) => (window.made = it))"
    )
    page.evaluate("session.updateAnnotation({...made, text: 'changed'})")
    page.until("session.place.annotations[0]?.text === 'changed'")
    page.evaluate("session.removeAnnotation(made.id)")
    assert AnnotationFile(site[0]).read() == []
    assert page.evaluate("session.updateAnnotation(made).catch((error) => error.code)") == "refused"
    assert page.evaluate("(session.close(), stream.active)")


def test_an_allowed_origin_can_frame_the_ar_page(app_site, open_page, web):
    link = f"http://{web.port('web')}/#token={GUEST}&start"
    (app_site[0] / "framing.html").write_text(f'<iframe allow="camera" src="{link}"></iframe>')
    tell = "document.addEventListener('anchorslam:frame', ({detail}) => top.postMessage(detail.state, '*'));"
    hear = "addEventListener('message', ({data}) => (window.state = data));"
    page = open_page("/framing.html", scripts=[tell + hear], address=app_site[1])
    assert page.until("window.state === 'tracking'")


def test_a_server_that_does_not_allow_the_origin_is_told_with_the_remedy():
    message = in_node(
        "link/errors.js",
        "(globalThis.origin = 'https://app.example', it.errorOfCall({status: 0}, server).message)",
        server={"root": "https://ar.example/"},
    )
    assert "--cors https://app.example" in message


def test_the_ar_page_tracks_through_the_public_module_alone():
    """Besides it, the page has its own widgets, and arithmetic."""
    found = [ROOT / "web_client/ar/main.js"]
    for path in found:
        names = re.findall(r'^(?:import|}) .*?"(.+)";$', path.read_text(), re.MULTILINE)  # Not `export from`.
        found += {(path.parent / name).resolve() for name in names} - set(found)
    folders = {path.parent.name for path in found}
    assert folders == {"web_client", "ar", "content", "geometry"}


def test_the_package_has_the_projects_version():
    assert json.loads((ROOT / "package.json").read_text())["version"] == anchorslam.__version__
