import numpy as np

from slam_client.engines.inertial.settings import InertialSettings
from slam_client.engines.inertial.start import Initializer
from slam_client.engines.interface import Input
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid
from slam_core.inertial.model import ImuRig, ImuSamples
from slam_core.wire.messages import Prior


def test_an_unbroken_rest_of_a_fifth_of_a_second_gives_gravity_and_the_gyroscopes_bias():
    force = 9.81 * np.array([0.6, 0, 0.8])
    samples = ImuSamples(np.arange(100) / 100, np.full((100, 3), 0.01), np.tile(force, (100, 1)))
    initializer = Initializer(Camera.centred(192, 144, 160.0), ImuRig(Rigid()), 0, InertialSettings())
    *early, started = (
        initializer.attempt(Input(np.zeros((144, 192), np.uint8), number / 10, Prior()), samples, number != 2)
        for number in range(6)
    )
    assert early == [None] * 5
    assert np.allclose(started.motion.local_from_imu.rotation @ force, [0, 0, 9.81])
    assert np.allclose(started.motion.rate_bias, 0.01)
