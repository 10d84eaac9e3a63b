"""Scoring trajectories: against a reference, and against their own sigmas and pictures."""

from slam_lab.evaluation.accuracy import Alignment, evaluate

__all__ = ["Alignment", "evaluate"]
