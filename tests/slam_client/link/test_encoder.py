from slam_client.link.encoder import Encoder
from slam_client.settings import ClientSettings
from slam_io.recordings.sources import open_recording
from tests.support import CAMERA


def test_the_first_image_over_a_slow_link_is_small(visit):
    encoder, image = Encoder(ClientSettings()), next(iter(open_recording(visit))).grey()
    encoder.connected(0.3)
    first, second = (len(encoder.encode(image, CAMERA, False).data) for _ in range(2))
    assert first <= 9_000 < second


def test_jpegs_shrink_to_a_slow_uplink_and_grow_back(visit):
    encoder = Encoder(ClientSettings())
    image = next(iter(open_recording(visit))).grey()
    encoder.connected(0.05)

    def settled(bytes_per_s):
        for _ in range(12):
            size = len(encoder.encode(image, CAMERA, False).data)
            encoder.timed(size, 0.05 + size / bytes_per_s)
        return size

    assert 12_000 < settled(768_000 / 8) <= 24_000 < settled(1e7)
