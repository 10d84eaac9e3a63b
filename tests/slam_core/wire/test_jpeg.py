import io

import cv2
import PIL.Image
import pytest

from slam_core.errors import LimitError
from slam_core.geometry.camera import Camera
from slam_core.wire import jpeg
from slam_core.wire.messages import Jpeg
from tests.slam_io.making import gradient, unlike

PICTURE = gradient()


GREY = cv2.cvtColor(PICTURE, cv2.COLOR_BGR2GRAY)


K, P, D = (100.0, 101.0, 31.5, 23.5), (90.0, 90.0, 30.0, 22.0), (0.1, 0.02, 0.0, 0.0)


def as_jpeg(picture, **options):
    PIL.Image.fromarray(picture).save(stream := io.BytesIO(), "JPEG", quality=95, **options)
    return stream.getvalue()


def test_only_the_pictures_own_scans_count():
    camera, data = Camera(64, 48, *K), as_jpeg(GREY, progressive=True, comment=b"\xff\xda" * 50)
    assert unlike(jpeg.decompress(Jpeg(data + b"\xff\xda\0\2" * 50, camera)), GREY) < 2
    last_scan = data[data.rindex(b"\xff\xda") : -2]
    with pytest.raises(LimitError, match="scans"):
        jpeg.check(Jpeg(data[:-2] + last_scan * 40 + data[-2:], camera))
