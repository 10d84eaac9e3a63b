"""A place's life on a real server, from an empty folder."""

import numpy as np
import psutil
import pytest

from slam_core.estimation.alignment import align
from slam_core.maps.annotation_file import AnnotationFile
from slam_core.maps.store import MapStore
from slam_io.logs.poses import read_trajectory
from slam_io.recordings.sources import open_recording
from slam_lab.network.places import PlacesClient, RefusedError, sent_frame
from slam_lab.servers import serving
from tests.support import eventually

OWNER, EDITOR = "an-owner-token-of-length", "an-editor-token-of-length"
NAME = "../The <b>room</b>"


def keyframe(frame, number):
    camera = {name: getattr(frame.camera, name) for name in ("width", "height", "fx", "fy", "cx", "cy")}
    image = {"jpeg": sent_frame(frame)["jpeg"], "camera": camera}
    poses = [{"keyframeId": number, "localFromCamera": {"rotation": {"w": 1}}}]
    return {"map": NAME, "keyframeId": number, "image": image, "poses": poses}


def position(answer):
    return np.array(list(answer["fix"]["worldFromCamera"]["translation"].values()))


def kill(server):
    """SIGKILL the server alone. Its builds must end by themselves."""
    children = psutil.Process(server.process.pid).children(recursive=True)
    server.process.kill()

    def is_alive(child):
        try:
            return child.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    eventually(lambda: not any(map(is_alive, children)))


def test_a_place_is_scanned_through_crashes_and_then_extended_scaled_restored_and_deleted(visit, tmp_path):
    frames = list(open_recording(visit))[::3]
    truth = read_trajectory(visit / "groundtruth.txt")
    (folder := tmp_path / "places").mkdir()
    (tmp_path / "tokens").write_text(f"{OWNER} scan annotate\n{EDITOR} annotate")
    flags = "--web", "127.0.0.1:0", "--tokens", str(tmp_path / "tokens")

    with serving(folder, *flags) as server:
        with pytest.raises(RefusedError, match=r"403.*'scan' right"):
            PlacesClient(server.port("web"), EDITOR).call("scans", name=NAME)
        client = PlacesClient(server.port("web"), OWNER)
        scan_id = client.call("scans", name=NAME)["id"]
        client.send(scan_id, frames[:6])
        kill(server)
    with serving(folder, *flags) as server:
        client = PlacesClient(server.port("web"), OWNER)
        assert client.call(f"scans/{scan_id}")["frames"] == 6
        client.send(scan_id, frames[6:18])
        client.until(scan_id, lambda scan: scan["step"] and scan["step"]["done"])  # Before it is finished.
        client.call(f"scans/{scan_id}/finish")
        kill(server)

    with serving(folder, *flags) as server:
        client = PlacesClient(server.port("web"), OWNER)
        scan = client.until(scan_id)
        assert scan["outcome"]["verdict"].startswith("good"), server.log()
        assert client.call("picture", map=NAME).startswith(b"\xff\xd8")
        first = MapStore(map_folder := folder / scan["map"]).views()
        client.call("annotate", map=NAME, annotation={"text": "door", "vertices": [1.0, 2.0, 3.0]})
        track = f"sessions/{client.call('sessions')['handle']}/track"
        before = position(client.call(track, **keyframe(frames[8], 1)))

        added = client.until(client.scan(frames[14:], map=NAME))
        assert added["state"] == "built", added
        views = MapStore(map_folder).views()
        own = np.array([view.world_from_camera.translation for view in views])
        true = np.array([truth.at(view.time_s).translation for view in views])
        true_from_map = align(own, true)
        assert len(views) > len(first) and np.abs(true_from_map.apply(own) - true).max() < 0.03
        after = position(client.call(track, **keyframe(frames[8], 2)))
        assert true_from_map.scale * np.linalg.norm(after - before) < 0.01
        assert AnnotationFile(map_folder).read()[0].vertices.tolist() == [[1, 2, 3]]

        with pytest.raises(RefusedError, match="mark them again"):
            client.call("scale", map=NAME, points=own[[0, -1]].tolist(), metres=1, revision="older")
        metres = np.linalg.norm(true[0] - true[-1])
        client.call("scale", map=NAME, points=own[[0, -1]].tolist(), metres=metres)
        scaled = client.call("describe", map=NAME)
        scale = metres / np.linalg.norm(own[0] - own[-1])
        assert scaled["metric"] and scaled["annotations"][0]["vertices"][0] == pytest.approx(scale)

        client.call("restore-place", map=NAME)
        restored = client.call("describe", map=NAME)
        assert "metric" not in restored and restored["annotations"][0]["vertices"] == pytest.approx([1, 2, 3])

        client.call("delete-place", map=NAME)
        assert [path.name for path in folder.iterdir()] == [".scanning.lock"]
        with pytest.raises(RefusedError, match="404"):
            client.call("describe", map=NAME)
        assert '"error"' not in server.log()
