"""Rendered scenes and servers that the tests share. Each is made once, also under pytest-xdist."""

import fcntl
import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ.pop("ANCHORSLAM_TOKEN", None)

from pathlib import Path

import pytest
from hypothesis import settings

from loc_server.settings import SearchSettings
from map_builder.building.build import MapBuilder
from map_builder.building.settings import BuildSettings
from slam_client.settings import ClientSettings
from slam_core.geometry.transforms import Similarity
from slam_core.runtime.threads import single_threaded_libraries
from slam_io.logs.poses import read_trajectory
from slam_io.recordings.sources import open_recording
from slam_lab.scenes import places
from slam_lab.scenes.filming import Film, room_survey, room_visit
from slam_lab.servers import serving
from tests.support import CAMERA, SEED, UTM_SHIFT, cli

settings.register_profile("quick", max_examples=60, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")
single_threaded_libraries()
for seeded in (ClientSettings, SearchSettings, BuildSettings):
    seeded.model_fields["seed"].default = SEED
    seeded.model_rebuild(force=True)


@pytest.fixture(scope="session")
def once(tmp_path_factory):
    """once(name, make) gives a path that `make` has filled."""
    root = tmp_path_factory.getbasetemp()
    root = root.parent if "PYTEST_XDIST_WORKER" in os.environ else root

    def made(name, make):
        with (root / f"{name}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not (root / name).exists():
                make(root / name)
        return root / name

    return made


@pytest.fixture(scope="session")
def film():
    return Film(places.room(), CAMERA)


@pytest.fixture(scope="session")
def survey(once, film):
    return once("survey", lambda folder: film.record(folder, room_survey(24)))


@pytest.fixture(scope="session")
def visit(once, film):
    """Three seconds of another path through the mapped room."""
    return once("visit", lambda folder: film.record(folder, room_visit()[:90]))


@pytest.fixture(scope="session")
def map_of(once):
    def built(sequence):
        poses = read_trajectory(sequence / "groundtruth.txt")
        plain = BuildSettings(surface=None)
        return once(
            f"{sequence.name}-map", lambda out: MapBuilder(out, plain).build(open_recording(sequence), poses)
        )

    return built


@pytest.fixture(scope="session")
def room_map(map_of, survey):
    return map_of(survey)


@pytest.fixture(scope="session")
def server(room_map):
    with serving(room_map) as running:
        yield running.address


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("ANCHORSLAM_DATA")
    if not (folder and Path(folder).is_dir()):
        pytest.skip("needs real sequences: set ANCHORSLAM_DATA to their folder")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def utm_map(once, survey):
    """The room in UTM, 400 m above a sea that is 47 m above the ellipsoid."""

    def build(folder):
        poses = read_trajectory(survey / "groundtruth.txt").moved(Similarity(translation=UTM_SHIFT))
        poses.write(folder.with_suffix(".txt"))
        cli(
            "map",
            "build",
            survey,
            "--poses",
            folder.with_suffix(".txt"),
            "--crs",
            "EPSG:32633",
            "--height-offset",
            47,
            "--out",
            folder,
        )

    return once("utm-map", build)
