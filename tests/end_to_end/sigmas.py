from slam_io.logs.poses import read_trajectory
from slam_lab.evaluation.consistency import sigma_figures


def assert_honest_sigmas(run, sequence):
    """They cover the errors, and not by being large."""
    found = sigma_figures(run, read_trajectory(sequence / "groundtruth.txt"))
    assert found["within_three_sigmas"] >= 0.95 and found["sigma_over_error"] <= 3, found
