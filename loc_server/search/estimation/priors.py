"""How far to trust a camera's given intrinsics, by where they came from."""

from collections.abc import Sequence

from slam_core.estimation.intrinsics import Correction, IntrinsicsPrior
from slam_core.geometry.camera import Camera

# Each component is a probability, and sigmas of the log focal length, the distortion and the centre.
GUESSED = IntrinsicsPrior.of(
    (0.565, Correction.within(0.2, 0.02, 0.006)),  # A phone's main camera, or a webcam.
    (0.35, Correction.within(0.8, 0.02, 0.006)),  # Any other, from ultra-wide to a zoom of 5.
    (0.08, Correction.within(0.5, 0.2, 0.01)),  # A wide lens whose distortion was left in.
    (0.005, Correction.within(0.8, 0.02, 0.3)),  # A picture that was cropped off centre.
)
FROM_EXIF = IntrinsicsPrior.mixed(
    [(0.8, IntrinsicsPrior.of((1.0, Correction.within(0.03, 0.02, 0.006)))), (0.2, GUESSED)]
)
"""EXIF rounds to whole millimetres, and often knows nothing of a crop or a digital zoom."""
CALIBRATED = IntrinsicsPrior.mixed(
    [
        (0.98, IntrinsicsPrior.of((1.0, Correction.within(0.001)))),
        (0.01, IntrinsicsPrior.of((1.0, Correction.within(0.03)))),  # Another focus, or another unit.
        (0.01, GUESSED),  # Another mode or lens.
    ]
)

_SAME_CAMERA = Correction.within(0.02, 0.02, 0.003)
"""How far a camera may be from the map's estimate of that same camera."""


def intrinsics_prior(
    camera: Camera, calibrated: bool, mapped: Sequence[Camera], from_exif: bool = False
) -> IntrinsicsPrior:
    """The prior for a picture on its own. `mapped` are the cameras that the map was built with.

    With no calibration, it is as likely as not that a picture of the same shape is from one of those.
    """
    if calibrated or from_exif:
        return CALIBRATED if calibrated else FROM_EXIF
    size = camera.width, camera.height
    if not (alike := [each.resized(*size) for each in mapped if each.has_aspect(*size)]):
        return GUESSED
    same = IntrinsicsPrior.of(
        *((1.0, Correction.between(camera, each).widened(_SAME_CAMERA)) for each in alike)
    )
    return IntrinsicsPrior.mixed([(1.0, GUESSED), (1.0, same)])
