import numpy as np
import PIL.Image
import pytest
from PIL import ImageOps

from slam_core.errors import InputError
from slam_io.recordings.sources import open_recording
from tests.slam_io.making import gradient, only_frame, unlike

PICTURE = gradient()


@pytest.mark.parametrize("kind", ["jpg", "png", "webp", "tif", "lzw.tif", "avif"])
def test_every_exif_orientation(tmp_path, kind):
    for orientation in range(1, 9):
        picture = PIL.Image.fromarray(PICTURE[..., ::-1])
        picture.getexif()[0x0112] = orientation
        options = {"compression": "tiff_lzw"} if "lzw" in kind else {}
        expected = np.asarray(ImageOps.exif_transpose(picture))[..., ::-1]
        picture.save(path := tmp_path / f"a.{kind}", exif=picture.getexif(), **options)
        frame = only_frame(path)
        assert frame.size == expected.shape[1::-1] and unlike(frame.colour(), expected) < 4, orientation


def test_a_panorama_is_refused(tmp_path):
    xmp = b"<x><GPano:ProjectionType>equirectangular</GPano:ProjectionType></x>"
    PIL.Image.new("L", (128, 64)).save(tmp_path / "a.jpg", xmp=xmp)
    with pytest.raises(InputError, match=r"360°.*equirectangular"):
        open_recording(tmp_path)
