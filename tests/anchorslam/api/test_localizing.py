import asyncio
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import anchorslam
from anchorslam import AnchorSlamError, Locator, Server
from slam_core.runtime.addresses import free_address
from tests.support import CAMERA, distance


def test_a_server_localizes_for_threads_and_inside_an_event_loop(visit, server):
    frame = next(iter(anchorslam.open_recording(visit)))
    truth = anchorslam.read_trajectory(visit / "groundtruth.txt").pose(0)
    locator = Locator(Server(server))

    async def localize():
        return locator.localize(frame.colour(), CAMERA)

    with ThreadPoolExecutor(2) as pool:
        for found in pool.map(asyncio.run, [localize(), localize()]):
            assert distance(found.fix.world_from_camera, truth) < 0.02
    blank = locator.localize(np.zeros_like(frame.grey()), CAMERA)
    assert blank.fix is None and blank.reason


def test_what_is_wrong_with_a_server_or_a_map_is_named(server, tmp_path):
    image = np.zeros((CAMERA.height, CAMERA.width), np.uint8)
    with pytest.raises(AnchorSlamError, match="cannot be reached"):
        Locator(str(free_address())).localize(image, CAMERA)
    with pytest.raises(AnchorSlamError, match="attic"):
        Locator(Server(server, "attic")).localize(image, CAMERA)
    with pytest.raises(AnchorSlamError, match="is no server"):
        anchorslam.track(tmp_path, tmp_path)
    with pytest.raises(AnchorSlamError, match="does not exist"), anchorslam.serve(tmp_path / "attic"):
        pass
