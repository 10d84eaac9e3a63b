"""Refining a calibrated IMU's scale by a visual-inertial bundle adjustment.

The alignment takes the views' poses as given, but they bend by a tenth of a degree, and the gravity that
this leaks is a hundredth of a drone's accelerations. Here the gyroscope may straighten them. That takes
frames that are stamped to a millisecond, which a browser's are not.
"""

from dataclasses import replace

import numpy as np

from map_builder.metric.accelerometer import AccelerometerFit
from map_builder.metric.gyroscope import GyroscopeFit
from slam_core.estimation.alignment import align
from slam_core.estimation.bundle import Bundle
from slam_core.estimation.reprojection import Tracks, Views
from slam_core.estimation.terms import Unknowns
from slam_core.geometry.transforms import Similarity
from slam_core.inertial.model import GRAVITY, ImuSamples
from slam_core.inertial.preintegration import preintegrate_spans
from slam_core.inertial.terms import inertial_terms
from slam_core.maps.reconstruction import Reconstruction

_STEPS = 3
_SIGMA_MEDIANS = 2.0  # An observation's sigma over the median residual, as errors are not independent.
_MIN_SIGMA_PX = 0.2


def adjusted_scale(
    reconstruction: Reconstruction, samples: ImuSamples, gyroscope: GyroscopeFit, aligned: AccelerometerFit
) -> float:
    """Metres for each unit of a reconstruction, whose views are those that were aligned."""
    metric = reconstruction.moved(Similarity(aligned.scale))
    times_s = np.array([view.time_s for view in metric.views]) + gyroscope.rig.camera_delay_s
    lengths_s = np.diff(times_s)
    spans = np.append(aligned.inliers, False) | np.append(False, aligned.inliers)
    deltas = preintegrate_spans(samples, times_s[:-1], times_s[:-1] + spans * lengths_s, gyroscope.rate_bias)
    # Its residuals are taken to be half the views'. A gyroscope that is trusted too far shrinks the scale.
    rate_noise = max(gyroscope.rig.rate_noise, gyroscope.residual_density / np.sqrt(2))
    rig = replace(gyroscope.rig, rate_noise=rate_noise, force_noise=aligned.force_noise)
    tracks = _tracks(metric)
    views = Views.of(*metric.poses)
    points = views.hosted(tracks.hosts, metric.points[np.unique(metric.observations.points)])
    biases = np.tile([*gyroscope.rate_bias, *aligned.force_bias], (len(times_s), 1))
    states = np.hstack([np.gradient(views.centres, times_s, axis=0), biases])
    x = Unknowns(views.rotations, views.centres, points, extras=np.append(states, -GRAVITY * aligned.up))
    terms = inertial_terms(replace(deltas, lengths_s=lengths_s), rig, spans)
    bundle = Bundle.of_poses(len(times_s), tracks, terms, held=1)
    for _ in range(_STEPS):
        x = bundle.step(x)
    return aligned.scale * align(views.centres, x.centres).scale


def _tracks(reconstruction: Reconstruction) -> Tracks:
    seen = reconstruction.observations
    sigma_px = max(_SIGMA_MEDIANS * np.median(reconstruction.reprojection_errors_px()), _MIN_SIGMA_PX)
    focals_px = np.array([view.camera.focal_px for view in reconstruction.views])
    return Tracks.of(
        seen.points, seen.views, reconstruction.observed_rays(), sigma_px / focals_px[seen.views]
    )
