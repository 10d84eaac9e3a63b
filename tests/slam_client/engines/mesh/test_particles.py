import numpy as np

from benchmarks.meshes import square_starts
from slam_client.engines.mesh.particles import kld_count


def test_kld_asks_for_more_particles_as_they_spread():
    assert 1 == kld_count(1) < kld_count(10) < kld_count(50)


def test_starts_in_a_relit_and_cluttered_square_converge():
    misses = square_starts(8)
    assert (
        sum(
            miss is not None and np.linalg.norm(miss.translation) < 0.5 and miss.angle_deg < 1
            for miss in misses
        )
        >= 7
    )
