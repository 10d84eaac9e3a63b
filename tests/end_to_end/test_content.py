import itertools
import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import av
import numpy as np
import pytest

from slam_client.sessions.session import Session, State
from slam_client.settings import ClientSettings
from slam_core.errors import InputError
from slam_core.geometry.rays import rays_to
from slam_core.maps.annotation_file import AnnotationFile
from slam_core.maps.annotations import Annotation
from slam_core.maps.store import MapStore
from slam_core.wire.channels import Server
from slam_io.logs.poses import read_trajectory
from slam_io.recordings.sources import open_recording
from slam_lab.servers import serving
from tests.support import CAMERA, cli, eventually, refusal, track

LOCKSTEP = ClientSettings(pace="lockstep")
WRITER, READER = "writer-token-0123456789", "reader-token-0123456789"


@pytest.fixture
def own_map(room_map, tmp_path):
    return shutil.copytree(room_map, tmp_path / "map")


def test_a_quad_lies_on_the_wall_at_the_named_pixel(own_map):
    view, spot = MapStore(own_map).views()[8], np.array([[-0.6, 2.5, 1.5]])
    x, y = view.camera.pixels(rays_to(view.world_from_camera.inverse().apply(spot)))[0]
    cli("annotate", own_map, "--pixel", f"{view.name}:{x},{y}", "--quad", "0.4,0.2", "--label", "Привет")
    (quad,) = AnnotationFile(own_map).read()
    assert np.allclose(
        quad.vertices, spot + [[-0.2, 0, 0.1], [0.2, 0, 0.1], [0.2, 0, -0.1], [-0.2, 0, -0.1]], atol=0.025
    )
    assert "Привет" in cli("annotate", own_map, "--list")
    cli("annotate", own_map, "--remove", quad.id)
    assert AnnotationFile(own_map).read() == []


def test_a_model_stands_upright_at_its_spot(own_map, tmp_path):
    (tmp_path / "model.obj").write_text("v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 3\n")
    cli("annotate", own_map, "--at", "1,1,0", "--model", tmp_path / "model.obj", "--scale", 2, "--wireframe")
    (model,) = AnnotationFile(own_map).read()
    assert len(model.edges) == 3 and np.allclose(model.vertices[2], [1, 1, 2], atol=0.15)


def test_bad_annotations_lose_nothing(own_map):
    cli("annotate", own_map, "--at", "0,0,0", "--label", "kept")
    assert "has no view" in refusal("annotate", own_map, "--pixel", "x.jpg:1,1", "--label", "a")
    assert "not geo-registered" in refusal("annotate", own_map, "--geo", "55,13", "--label", "a")
    file = AnnotationFile(own_map)
    file.path.write_text(newer := json.dumps(json.loads(file.path.read_text()) | {"version": 99}))
    assert (
        "upgrade" in refusal("annotate", own_map, "--at", "0,0,0", "--label", "a")
        and file.path.read_text() == newer
    )
    with pytest.raises(InputError, match="indices from 0 to 2"):
        Annotation("mesh", np.eye(3), indices=[0, 1, 3])


@pytest.mark.filterwarnings("ignore::anchorslam.UndeliveredWarning")
def test_content_placed_before_the_fix_reaches_other_clients_if_the_token_allows(own_map, visit, tmp_path):
    (tmp_path / "tokens").write_text(f"{WRITER} annotate\n{READER}\n")
    frames = list(open_recording(visit))
    truth = read_trajectory(visit / "groundtruth.txt")
    with serving(own_map, "--tokens", str(tmp_path / "tokens")) as running:
        for token in (WRITER, READER):
            with Session(CAMERA, Server(running.address, token=token), LOCKSTEP) as session:
                first = session.track(frames[0].grey(), 0.0)
                session.annotate(Annotation("label", first.pose.translation, token[:6]), first)
                assert first.state is not State.GLOBAL and len(session.annotations(first)) == 1
                for time_s in np.arange(1, 600) / 30:
                    session.track(frames[0].grey(), time_s)
                    if AnnotationFile(own_map).read() if token == WRITER else session.warnings:
                        break
                    time.sleep(0.03)
    assert "'annotate' right" in session.warnings[0]
    (shared,) = session.map.annotations
    assert shared.text == "writer" and np.allclose(shared.vertices, truth.positions[0], atol=0.01)


def test_overlay_and_viewer_recordings(visit, server, room_map, tmp_path):
    track(
        visit,
        tmp_path,
        "--server",
        server,
        "--duration",
        1,
        "--overlay",
        tmp_path / "a.mp4",
        "--save-view",
        tmp_path / "a.rrd",
    )
    pictures = [frame.to_ndarray(format="rgb24") for frame in av.open(tmp_path / "a.mp4").decode(video=0)]
    assert len(pictures) == 31 and np.allclose(pictures[-1][15, 8], (46, 158, 91), atol=25), (
        "the state's badge is green"
    )
    cli("map", "view", room_map, "--save", tmp_path / "map.rrd")
    rerun = [Path(sys.executable).with_name("rerun"), "rrd", "stats"]
    stats = {
        name: subprocess.run(
            [*rerun, tmp_path / name], capture_output=True, text=True, env={"CI": "1"}
        ).stdout
        for name in ("a.rrd", "map.rrd")
    }
    for entity in (
        "overlay",
        "world/map",
        "world/local_map",
        "world/keyframes",
        "world/anchors",
        "world/path",
        "latency",
        "inliers",
    ):
        assert f"/{entity}" in stats["a.rrd"]
    assert "/world/views" in stats["map.rrd"]


def test_edits_just_before_leaving_a_real_time_session_are_in_the_maps_file(own_map, visit, tmp_path):
    (tmp_path / "tokens").write_text(f"{WRITER} annotate\n")
    image = next(iter(open_recording(visit))).grey()
    times_s = itertools.count(0, 1 / 30)
    with (
        serving(own_map, "--tokens", str(tmp_path / "tokens")) as running,
        Session(CAMERA, Server(running.address, token=WRITER), ClientSettings(close_timeout_s=60)) as session,
    ):
        here = eventually(lambda: (e := session.track(image, next(times_s))).state is State.GLOBAL and e, 120)
        for name in ("kept", "kept", "changed", "removed"):  # The second is what a repeat looks like.
            session.annotate(Annotation("label", [1, 2, 3], name, id=name), here)
        session.update_annotation(Annotation("label", [4, 5, 6], "new", id="changed"), here)
        for _ in range(2):
            session.remove_annotation("removed")
    stored = [(each.text, each.vertices.tolist()) for each in AnnotationFile(own_map).read()]
    assert stored == [("kept", [[1, 2, 3]]), ("new", [[4, 5, 6]])] and not session.undelivered
