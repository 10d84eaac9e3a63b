import pytest

from slam_lab.network.capacity import Capacity


@pytest.mark.parametrize(("holds", "found"), [(0, 0), (3, 3), (100, 96)])
def test_capacity_is_the_most_sessions_within_the_latency(holds, found):
    def run(clients):
        fine = {"errors": 0, "refused_sessions": 0, "answer_interval_s": 1.0, "localized_share": 1.0}
        return fine | {"clients": clients, "latency_ms_p95": 100 if clients <= holds else 2000}

    capacity = Capacity(p95_ms=1000, max_interval_s=3)
    capacity.find(run, 8)
    assert (capacity.sessions, capacity.summary()["limited_by"]) == (found, "latency")
