"""Ray's own errors, from a stand-in for its handle. tests/cluster runs a real cluster."""

from unittest.mock import Mock

import pytest

from loc_server.search.locator import Locator, Query
from loc_server.service.statuses import UnavailableError, WorkerLostError
from loc_server.service.work.replicas import RemoteLocator


def test_each_failure_of_ray_is_one_attempt_and_a_passing_error(room_map):
    serve_errors = pytest.importorskip("ray.serve.exceptions")
    from ray.exceptions import ActorDiedError

    locator = Locator(room_map)
    for error, expected in (
        (serve_errors.DeploymentUnavailableError("replicas"), UnavailableError),
        (serve_errors.BackPressureError(9, 2), UnavailableError),
        (ActorDiedError(), WorkerLostError),
        (TimeoutError(), WorkerLostError),
    ):
        remote = (handle := Mock()).options.return_value.remote
        remote.return_value.result.side_effect = error
        with pytest.raises(UnavailableError) as caught:
            RemoteLocator(handle, 1.0, locator).locate(Query(None))
        assert caught.type is expected and remote.call_count == 1
