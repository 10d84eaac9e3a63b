"""Writing a map over another: content and sessions stay put, or the content is set aside with a note."""

import shutil

import grpc
import numpy as np
import pytest

from anchorslam import Locator, open_recording
from slam_core.geometry.transforms import Similarity, rotation_exp
from slam_core.maps.annotation_file import AnnotationFile
from slam_core.maps.store import MapStore
from slam_core.wire import decode, encode
from slam_core.wire.generated import localization_pb2 as pb
from slam_core.wire.generated.localization_pb2_grpc import LocalizationStub
from slam_io.logs.poses import read_trajectory
from slam_lab.scenes import places
from slam_lab.scenes.filming import Film, room_survey
from slam_lab.servers import serving
from tests.small_maps import label, small_map
from tests.support import CAMERA, cli, distance, eventually, stays_localized_through

DIRECT = [("grpc.enable_http_proxy", 0)]
TOKEN = "editor-token-0123456789"
BEARER = [("authorization", f"Bearer {TOKEN}")]
ON_THE_WALL = np.array([-0.6, 2.5, 1.5])
OTHER_FROM_ROOM = Similarity(1.0, rotation_exp(np.array([0, 0, 1.0])), np.array([5.0, -3.0, 1.0]))


@pytest.fixture
def room(room_map, tmp_path):
    folder = shutil.copytree(room_map, tmp_path / "room")
    AnnotationFile(folder).add([label("poster", ON_THE_WALL)])
    return folder


@pytest.fixture(scope="module")
def again(once, film):
    """Seven photos of the mapped room from new places, with their poses in another frame too."""

    def record(folder):
        path = room_survey(19)[2:9].moved(Similarity(translation=np.array([0.1, -0.1, -0.1])))
        path.moved(OTHER_FROM_ROOM).write(film.record(folder, path) / "other.txt")

    return once("again", record)


def test_a_running_session_and_its_content_stay_put_through_a_rebuild(room, again, visit):
    def rebuild():
        with grpc.insecure_channel(running.address, DIRECT) as channel:
            stub = LocalizationStub(channel)
            before = stub.Describe(pb.DescribeRequest()).revision
            assert "in the old frame" in cli("map", "build", again, "--out", room)
            eventually(lambda: len(stub.Describe(pb.DescribeRequest(max_views=99)).views) <= 7, 120)
            described = stub.Describe(pb.DescribeRequest())
        assert described.revision != before
        assert np.array_equal(decode.annotation(described.annotations[0]).vertices, [ON_THE_WALL])

    with serving(room) as running:
        stays_localized_through(running.address, visit, rebuild)
    store, truth = MapStore(room), read_trajectory(again / "groundtruth.txt")
    assert store.manifest.frame.metric
    assert max(distance(view.world_from_camera, truth.at(view.time_s)) for view in store.views()) < 0.05


def test_content_follows_into_the_frame_of_given_poses_also_from_a_server_that_lags(room, again, visit):
    frame, locator = next(iter(open_recording(visit))), Locator(room)
    (tokens := room.with_name("tokens")).write_text(f"{TOKEN} annotate")
    with (
        serving(room, "--tokens", str(tokens)) as running,
        grpc.insecure_channel(running.address, DIRECT) as channel,
    ):
        stub = LocalizationStub(channel)
        # The server cannot load a map whose views are damaged, and goes on with the old one.
        ahead = shutil.copytree(room, room.with_name("ahead"))
        said = cli("map", "build", again, "--poses", again / "other.txt", "--out", ahead)
        views = (ahead / "views.json").rename(room.with_name("views.json"))
        room.rename(room.with_name("old"))
        ahead.rename(room)
        late = encode.annotation(label("late", ON_THE_WALL))
        stub.Annotate(pb.AnnotateRequest(annotation=late), metadata=BEARER)
        views.rename(room / "views.json")
        (room / "manifest.json").touch()

        def has_both_in_the_new_frame():
            described = stub.Describe(pb.DescribeRequest(), metadata=BEARER)
            errors = [
                decode.annotation(each).vertices - OTHER_FROM_ROOM.apply(ON_THE_WALL)
                for each in described.annotations
            ]
            return len(errors) == 2 and np.abs(errors).max() < 0.05

        eventually(has_both_in_the_new_frame, 120)
    assert "annotations move into the new frame" in said
    fix = locator.localize(frame.grey(), frame.camera).fix
    assert distance(fix.world_from_camera, read_trajectory(visit / "groundtruth.txt").pose(0)) < 0.05


def test_poses_in_the_old_frame_leave_content_exactly_where_it_is(room, again):
    assert "in the old frame" in cli(
        "map", "build", again, "--poses", again / "groundtruth.txt", "--out", room
    )
    assert np.array_equal(AnnotationFile(room).read()[0].vertices, [ON_THE_WALL])


def test_another_room_of_the_same_plan_keeps_the_content_aside_until_it_is_adopted(room, tmp_path):
    other = Film(places.room(seed=5), CAMERA).record(tmp_path / "other", room_survey(19)[4:8])
    said = cli("map", "build", other, "--poses", other / "groundtruth.txt", "--out", room)
    assert "cannot be tied" in said and "set aside" in said and "room.earlier1" in said
    assert AnnotationFile(room).read() == [] and len(AnnotationFile(tmp_path / "room.earlier1").read()) == 1
    assert "poster (set aside)" in cli("annotate", room, "--list")
    cli("annotate", room, "--adopt")
    assert np.array_equal(AnnotationFile(room).read()[0].vertices, [ON_THE_WALL])


def test_compressing_over_another_map_sets_its_content_aside_and_brings_the_sources(room, tmp_path):
    small_map(out := tmp_path / "out")
    AnnotationFile(out).add([label("theirs")])
    for _ in range(2):
        said = cli("map", "compress", room, "--out", out, "--budget", "200kB", "--selection", "greedy")
        assert "set aside" in said and [each.id for each in AnnotationFile(out).read()] == ["poster"]
    assert MapStore(out).manifest.frame_id == MapStore(room).manifest.frame_id
    assert [path.name for path in tmp_path.glob("out.earlier?")] == ["out.earlier1"]
