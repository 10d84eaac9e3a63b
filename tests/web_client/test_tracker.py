"""The page's tracker under Node, in simulated time, against a real server."""

import shutil

import cv2
import numpy as np
import pytest

from slam_core.earth.geodesy import Geodetic
from slam_core.geometry.transforms import Rigid, facing, rotation_exp
from slam_io.logs.poses import read_trajectory
from slam_lab.scenes.filming import standing, walk
from slam_lab.servers import serving
from slam_lab.web.replay import Picture, errors, replay
from tests.web_client.driving import in_node

pytestmark = pytest.mark.skipif(not shutil.which("node"), reason="needs Node")
QUARTER_TURN = Rigid(rotation_exp(np.array([0, 0, np.pi / 2])))


@pytest.fixture(scope="module")
def web(room_map):
    with serving(room_map, "--web", "127.0.0.1:0") as running:
        yield running.port("web")


def frames_of(sequence, step=1):
    greys = [
        cv2.imread(str(path), cv2.IMREAD_GRAYSCALE) for path in sorted((sequence / "rgb").iterdir())[::step]
    ]
    return greys, step * np.arange(len(greys))


def test_a_wrong_focal_length_and_slow_answers(web, visit):
    greys, rows = frames_of(visit, 2)
    truth = read_trajectory(visit / "groundtruth.txt")
    tracked = replay(map(Picture, greys, rows / 30), web, delay_s=0.5, focal=0.95)
    found = errors(tracked, map(truth.pose, rows))
    assert np.isfinite(found[20:]).all() and (found[np.isfinite(found[:, 0])] < (0.05, 0.5)).all()


def test_turning_the_phone_and_changing_its_resolution_lose_no_frame(web, visit):
    greys, rows = frames_of(visit, 2)
    truth = [read_trajectory(visit / "groundtruth.txt").pose(row) for row in rows]
    greys[15:] = [np.ascontiguousarray(np.rot90(grey)) for grey in greys[15:]]
    truth[15:] = [pose @ QUARTER_TURN for pose in truth[15:]]
    greys[30:] = [cv2.resize(grey, (270, 360), interpolation=cv2.INTER_AREA) for grey in greys[30:]]
    assert (errors(replay(map(Picture, greys, rows / 30), web), truth)[10:] < (0.05, 0.5)).all()


def test_its_own_points_carry_it_where_no_anchor_is_in_sight(web, film):
    path = walk(
        [(-1, -1, 1.5, -30, -10), (-0.4, -1.1, 1.55, -5, -10), (0.3, -0.9, 1.45, 55, -10)], 50, fps=12
    )
    truth = [path.pose(row) for row in range(len(path))]
    greys = [cv2.cvtColor(film.image(pose), cv2.COLOR_BGR2GRAY) for pose in truth]
    tracked = replay(map(Picture, greys, path.times_s), web, outage_s=(0.6, 99), focal=375 / 480)
    found = errors(tracked, truth)
    assert tracked[-1].state == "coasting" and (found[5:] < (0.08, 1.5)).all()
    assert found[-1, 0] < 3 * tracked[-1].sigma and tracked[-1].sigma > tracked[8].sigma


def test_the_gyroscope_bridges_a_jerk_and_black_frames_get_no_pose(web, film):
    truth = [standing([0, -1, 1.5], 0, -10)] * 8 + [standing([0, -1, 1.5], 22, -10, 40)] * 4
    greys = [cv2.cvtColor(film.image(pose), cv2.COLOR_BGR2GRAY) for pose in truth]
    greys[9] = np.zeros_like(greys[9])
    attitudes = [rotation_exp(np.array([1.0, 2, 3])) @ pose.rotation for pose in truth]
    pictures = map(Picture, greys, np.arange(12) / 10, attitudes)
    tracked = replay(pictures, web, outage_s=(0.7, 99), focal=375 / 480)
    assert [frame.state for frame in tracked[7:]] == ["tracking", "tracking", "lost", "tracking", "tracking"]
    assert (errors(tracked, truth)[[8, 11]] < (0.05, 0.5)).all()


def test_kitchen_b_over_a_slow_link_with_no_calibration(data, kitchen):
    greys, rows = frames_of(data / "kitchen-b", 2)
    truth = read_trajectory(data / "kitchen-b/groundtruth.txt")
    tracked = replay(map(Picture, greys, rows / 30), kitchen[0].port("web"), delay_s=0.7, outage_s=(8, 11))
    found = errors(tracked, map(truth.pose, rows))
    assert (found < (0.05, 5)).all(axis=1).mean() > 0.85 and np.median(found[:, 0]) < 0.015


def test_with_a_3x_lens_the_sigma_covers_the_drift(data, kitchen):
    """The lens soon shows only a plain cupboard and a table's edge."""
    greys, rows = frames_of(data / "kitchen-b", 3)
    zoom = np.array([[3, 0, -2 * 319.5], [0, 3, -2 * 239.5]])
    zoomed = [cv2.warpAffine(grey, zoom, (640, 480), flags=cv2.INTER_CUBIC) for grey in greys[:45]]
    truth = read_trajectory(data / "kitchen-b/groundtruth.txt")
    tracked = replay(map(Picture, zoomed, rows / 30), kitchen[0].port("web"), outage_s=(2, 99))
    found = errors(tracked, map(truth.pose, rows[:45]))
    ratios = [error / frame.sigma for (error, _), frame in zip(found, tracked, strict=True) if frame.pose]
    assert len(ratios) > 15 and max(ratios) < 3.5


def test_latitude_longitude_and_heading_are_those_of_proj():
    pose = Rigid(facing(250, -20, 5), np.array([-9000.0, 7000, 300]))
    expected = Geodetic(-68.5, 179.9, 800).geo_pose(pose)
    found = in_node(
        "geometry/geodesy.js",
        "it.geoPose({latitudeDeg: -68.5, longitudeDeg: 179.9, heightM: 800}, pose)",
        pose={"rotation": pose.rotation.ravel().tolist(), "position": pose.translation.tolist()},
    )
    place = expected.position
    assert list(found.values()) == pytest.approx(
        [place.latitude_deg, place.longitude_deg, expected.heading_deg], abs=1e-7
    )


@pytest.mark.parametrize(
    ("angles", "screen_deg", "heading_deg"),
    [((0, 90, 0), 0, 0), ((270, 90, 0), 0, 90), ((0, 0, -90), 90, 90), ((0, 0, 90), 270, 270)],
)
def test_an_upright_phone_has_a_level_camera(angles, screen_deg, heading_deg):
    attitude = in_node(
        "device/attitude.js",
        "it.cameraAttitude(angles, screen)",
        angles=dict(zip(("alpha", "beta", "gamma"), angles, strict=True)),
        screen=screen_deg,
    )
    assert np.reshape(attitude, (3, 3)) == pytest.approx(facing(heading_deg, 0, 0), abs=1e-9)


def test_an_off_centre_projection_gives_the_same_pixel_as_opengl():
    projection = np.array([[1.5, 0, 0.1, 0], [0, 2.0, -0.2, 0], [0, 0, -1, -0.2], [0, 0, -1, 0]])
    x, y, _, w = projection @ [0.3, 0.4, -2, 1]
    pixel = in_node(
        "geometry/opengl.js",
        "it.cameraOfProjection(p, {width: 640, height: 480}).project([0.3, -0.4, 2])",
        p=projection.T.ravel().tolist(),
    )
    assert [pixel["x"], pixel["y"]] == pytest.approx([(1 + x / w) * 320 - 0.5, (1 - y / w) * 240 - 0.5])


def test_a_fault_in_the_page_is_shown_and_its_loops_go_on():
    server = {"root": "http://127.0.0.1/", "token": "", "map": ""}  # Never reached: `fetch` is replaced.
    answering = "globalThis.fetch = async () => Response.json({handle: 'h', revision: 'r'})"
    state = in_node(
        "link/uplink.js",
        f"({answering}, await (async (link) => {{"
        "await link.send({camera: {width: 4, height: 3}}, () => Promise.reject(Error('no memory')), {});"
        "return link.state})(new it.Uplink(server, () => 0)))",
        server=server,
    )
    assert (state["status"], state["message"]) == (-1, "no memory")
    failures = in_node(
        "content/feed.js",
        f"({answering}, await new Promise((done) => {{ const seen = [];"
        "it.followContent(server, () => { throw Error('cannot draw') }, (failure) => {"
        "if (seen.push(failure.message) === 2) { done(seen); globalThis.setTimeout = () => {} } }) }))",
        server=server,
    )
    assert failures == ["cannot draw", "cannot draw"]
