"""The three.js example from another origin in Chromium, and the AR page in Firefox, both on kitchen-b.

Screenshots are left in --work. It needs `npm ci`.
"""

import shutil
import tempfile
from pathlib import Path

import cv2
import numpy as np

from anchorslam import read_camera
from benchmarks.harness import Column, Figures, map_of, run_parts, table
from benchmarks.meshes import fuse_depth
from slam_core.arrays import Floats, Image
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid
from slam_core.maps.annotation_file import AnnotationFile
from slam_core.maps.annotations import Annotation
from slam_core.maps.store import MapStore
from slam_core.rendering.mesh import Mesh
from slam_core.rendering.renderer import Renderer
from slam_io.logs.poses import read_trajectory
from slam_lab.servers import serving
from slam_lab.web.browser import chromium
from slam_lab.web.firefox import SMALL_WINDOW, firefox
from slam_lab.web.numbered import RECORDER, canvas_camera, shown_frames
from slam_lab.web.replay import errors
from slam_lab.web.three_example import (
    LAMP_HEIGHT,
    LAMP_RECORDER,
    Rendered,
    lay_out,
    rendered_frames,
    static_site,
)

_CHECKOUT = Path(__file__).resolve().parents[1]
_WEB = ("--web", "127.0.0.1:0")
_FEET = np.array(
    [[-0.12, -0.01, 1.87], [0.45, -0.08, 2.0], [-1.68, 0.14, 3.24], [-0.6, 0.2, 3.12], [0.89, 0.06, 3.4]]
)
"""Two robots stand on the table, and three on the floor behind it."""
_STEP = 2  # The example is given every second frame.
_SHOTS = (10, 50, 110, 140, 170, 200)
_CLEARLY_M = 0.15  # A measured depth this much less than a lamp's hides it.
_THREE_COLUMNS: dict[str, Column] = {
    "frames": ("frames", 1, 0),
    "lamps in plain view": ("visible", 1, 0),
    "drawn within 5 px (%)": ("within", 100, 1),
    "frames with all within 5 px (%)": ("frames_within", 100, 1),
    "median (px)": ("median_px", 1, 2),
    "lamps behind things": ("behind", 1, 0),
    "hidden (%)": ("hidden", 100, 1),
}
_FIREFOX_COLUMNS: dict[str, Column] = {
    "shown (%)": ("shown", 100, 1),
    "within 5 cm, 5° (%)": ("within", 100, 1),
    "median (cm)": ("median_m", 100, 2),
    "tracking, median (ms)": ("track_ms", 1, 1),
}


def three(data: Path, work: Path) -> None:
    """Each picture waits for the one before, since WebGL runs in software here.

    Whether a lamp is in plain view or behind something is judged by kitchen-a's depth images, not by the map.
    """
    pictures, truth = _kitchen_b(data, _STEP)
    with tempfile.TemporaryDirectory() as scratch, static_site(Path(scratch)) as origin:
        map_folder = shutil.copytree(map_of(data / "kitchen-a", work), Path(scratch, "kitchen"))
        AnnotationFile(map_folder).add([Annotation("label", feet) for feet in _FEET])
        lamps = _FEET + LAMP_HEIGHT * np.array(MapStore(map_folder).manifest.frame.up)
        with serving(map_folder, *_WEB, "--cors", origin) as server, chromium() as browser:
            lay_out(Path(scratch), _CHECKOUT, link := f"http://{server.port('web')}/")
            page = browser.open(f"{origin}/#{link}", (640, 480), [LAMP_RECORDER, canvas_camera(pictures)])
            for number in _SHOTS:
                page.until(f"rendered.at(-1)?.number >= {number}")
                (work / f"three-{number}.png").write_bytes(page.screenshot())
            page.until("canvasCamera.ended")
            frames = [frame for frame in rendered_frames(page) if frame.number > 0]
    measured = Renderer(Mesh.untextured(*fuse_depth(data / "kitchen-a")))
    camera = read_camera(data / "kitchen-b/camera.yaml")
    figures = _score_lamps(frames, lamps, truth, camera, measured)
    table("The three.js example, from another origin", {"kitchen-b in kitchen-a": figures}, _THREE_COLUMNS)


def second_engine(data: Path, work: Path) -> None:
    """At 30 frames a second. Shares are of all the video's frames, so a dropped one counts as a miss."""
    pictures, truth = _kitchen_b(data)
    with serving(map_of(data / "kitchen-a", work), *_WEB) as server, firefox() as page:
        page.open(f"http://{server.port('web')}/", SMALL_WINDOW)
        page.run(RECORDER + canvas_camera(pictures, rate=30))
        page.click("Start the camera")
        page.until("canvasCamera.ended")
        (work / "firefox.png").write_bytes(page.screenshot())
        tracked = {number: frame for number, _, frame in shown_frames(page)}
    found = errors(tracked.values(), [truth[number] for number in tracked])
    figures = {
        "shown": len(tracked) / len(truth),
        "within": (found < (0.05, 5)).all(axis=1).sum() / len(truth),
        "median_m": np.median(found[np.isfinite(found[:, 0]), 0]),
        "track_ms": np.median([frame.track_ms for frame in tracked.values() if frame.pose]),
    }
    table("The AR page in Firefox", {"kitchen-b in kitchen-a": figures}, _FIREFOX_COLUMNS)


def _kitchen_b(data: Path, step: int = 1) -> tuple[list[Image], list[Rigid]]:
    paths = sorted((data / "kitchen-b/rgb").iterdir())
    reference = read_trajectory(data / "kitchen-b/groundtruth.txt")
    rows = range(0, len(paths), step)
    return [np.asarray(cv2.imread(str(paths[row]))) for row in rows], [reference.pose(row) for row in rows]


def _score_lamps(
    frames: list[Rendered], lamps: Floats, truth: list[Rigid], camera: Camera, measured: Renderer
) -> Figures:
    visible_px, behind_px, frames_within = list[float](), list[float](), list[bool]()
    coarse = camera.resized(160, 120)
    for frame in frames:
        pose = truth[frame.number]
        inverse_depths = measured.render(coarse, [pose])[1][0]
        misses_px = []
        for lamp, miss_px in zip(lamps, frame.misses_px(lamps, pose, camera), strict=True):
            if np.isnan(miss_px):
                continue
            covered = _covered_share(pose.inverse().apply(lamp), inverse_depths, coarse)
            if covered == 1:
                behind_px.append(miss_px)
            elif covered == 0:
                misses_px.append(miss_px)
        visible_px += misses_px
        if misses_px:
            frames_within.append(max(misses_px) < 5)
    return {
        "frames": len(frames),
        "visible": len(visible_px),
        "within": np.mean(np.less(visible_px, 5)),
        "frames_within": np.mean(frames_within),
        "median_px": np.median(visible_px),
        "behind": len(behind_px),
        "hidden": np.mean(np.isinf(behind_px)),
    }


def _covered_share(in_camera: Floats, inverse_depths: Floats, camera: Camera) -> float:
    """Of the 5 x 5 pixels round a point, the share that show something nearer."""
    x, y = np.rint(camera.pixels(in_camera[None, :2] / in_camera[2])[0]).astype(int)
    around = inverse_depths[max(y - 2, 0) : y + 3, max(x - 2, 0) : x + 3]
    return float(np.mean(around * (in_camera[2] - _CLEARLY_M) > 1))


if __name__ == "__main__":
    run_parts(__doc__, {"three": three, "firefox": second_engine})
