"""What photos, videos and ROS messages say of their pixels is obeyed, or refused by name."""

import base64
import io
import json
import struct
from fractions import Fraction

import cv2
import numpy as np
import PIL.Image
import pytest
from PIL import ImageOps

from loc_server.service.http.geopose import GeoPoseRequest
from slam_core.errors import InputError, LimitError
from slam_core.geometry.camera import Camera
from slam_core.wire import jpeg
from slam_core.wire.messages import Jpeg
from slam_io.calibration.files import write_calibration
from slam_io.recordings.sources import open_recording
from tests.slam_io.making import Bag, gradient, unlike, write_video

PICTURE = gradient()
GREY = cv2.cvtColor(PICTURE, cv2.COLOR_BGR2GRAY)


def only_frame(source, camera=None):
    (frame,) = open_recording(source, camera)
    return frame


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


@pytest.mark.parametrize(
    ("matrix", "shown"),
    [
        ((-1, 0, 0, 1), PICTURE[:, ::-1]),
        ((1, 0, 0, -1), PICTURE[::-1]),
        ((0, 1, 1, 0), PICTURE.transpose(1, 0, 2)),
        ((0, 1, -1, 0), np.rot90(PICTURE, -1)),
    ],
)
def test_a_videos_display_matrix(tmp_path, matrix, shown):
    a, b, c, d = (value << 16 for value in matrix)
    path = write_video(
        tmp_path / "a.mp4",
        [PICTURE],
        prepare=lambda s: s.set_display_matrix([a, b, 0, c, d, 0, 0, 0, 1 << 30]),
    )
    assert unlike(only_frame(path).colour(), shown) < 4


def test_pixels_that_are_not_square(tmp_path):
    path = write_video(
        tmp_path / "a.mp4",
        [PICTURE],
        prepare=lambda s: setattr(s.codec_context, "sample_aspect_ratio", Fraction(3, 2)),
    )
    assert only_frame(path).grey().shape == (48, 96)
    for camera in (Camera(64, 48, 60, 90, 31.5, 23.5), Camera.centred(96, 48, 90)):
        write_calibration(tmp_path / "camera.yaml", camera)
        assert only_frame(path, tmp_path / "camera.yaml").camera == Camera.centred(96, 48, 90)


def box(name, *parts):
    return struct.pack(">I4s", 8 + sum(map(len, parts)), name) + b"".join(parts)


def with_box(path, added):
    """Put a box into the video's sample description, which follows the media data in the file."""
    data = bytearray(path.read_bytes())
    place = data.index(b"moov") - 4
    for name in (b"moov", b"trak", b"mdia", b"minf", b"stbl", b"stsd", b"avc1"):
        place = data.index(name, place) - 4
        size = int.from_bytes(data[place : place + 4])
        data[place : place + 4] = (size + len(added)).to_bytes(4)
    path.write_bytes(data[: place + size] + added + data[place + size :])
    return path


def test_a_clean_aperture_is_cropped_to(tmp_path):
    aperture = box(b"clap", struct.pack(">8i", 48, 1, 40, 1, 4, 1, 0, 1))
    frame = only_frame(with_box(write_video(tmp_path / "a.mp4", [PICTURE]), aperture))
    assert frame.size == (48, 40) and unlike(frame.colour(), PICTURE[4:44, 12:60]) < 3


@pytest.mark.parametrize(
    ("added", "message"),
    [
        (
            box(
                b"sv3d",
                box(b"svhd", bytes(5)),
                box(b"proj", box(b"prhd", bytes(16)), box(b"equi", bytes(20))),
            ),
            "360°",
        ),
        (box(b"st3d", bytes(4), b"\2"), "stereo"),
    ],
    ids=["spherical", "stereo"],
)
def test_a_video_that_is_not_one_cameras_is_refused(tmp_path, added, message):
    with pytest.raises(InputError, match=message):
        open_recording(with_box(write_video(tmp_path / "a.mp4", [PICTURE]), added))


def mosaic(pattern):
    rows, columns = np.indices(GREY.shape)
    return PICTURE[rows, columns, np.array(["bgr".index(c) for c in pattern])[2 * (rows % 2) + columns % 2]]


def encodings():
    rgb, opaque = PICTURE[..., ::-1], np.full_like(GREY, 255)
    plain = {
        "mono": GREY,
        "bgr": PICTURE,
        "rgb": rgb,
        "bgra": np.dstack([PICTURE, opaque]),
        "rgba": np.dstack([rgb, opaque]),
    }
    plain |= {f"bayer_{pattern}": mosaic(pattern) for pattern in ("rggb", "bggr", "gbrg", "grbg")}
    y, u, v = np.split(cv2.cvtColor(PICTURE, cv2.COLOR_BGR2YUV_I420).ravel(), [64 * 48, 80 * 48])
    chroma = np.dstack([u.reshape(24, 32), v.reshape(24, 32)])
    planes = {"nv12": chroma, "nv21": chroma[..., ::-1], "nv24": chroma.repeat(2, 0).repeat(2, 1)}
    return (
        {f"{name}8": pixels for name, pixels in plain.items()}
        | {f"{name}16": (pixels.astype(int) << 8).astype("<u2") for name, pixels in plain.items()}
        | dict.fromkeys(("uyvy", "yuv422"), cv2.cvtColor(PICTURE, cv2.COLOR_BGR2YUV_UYVY))
        | dict.fromkeys(("yuyv", "yuv422_yuy2"), cv2.cvtColor(PICTURE, cv2.COLOR_BGR2YUV_YUY2))
        | {name: np.append(y, plane).reshape(-1, 64) for name, plane in planes.items()}
        | {"8UC4": plain["bgra"], "16UC1": GREY.astype("<u2") << 4, "32FC1": GREY.astype("<f4") / 256}
    )


def test_every_ros_encoding(tmp_path):
    bag = Bag().image("/big", (GREY.astype(int) << 8).astype(">u2"), "mono16", big_endian=True)
    for name, pixels in encodings().items():
        bag.image(f"/{name}", pixels, name)
    path = bag.write(tmp_path / "a.bag")
    for name in ("big", *encodings()):
        frame = only_frame(f"{path}#/{name}")
        is_grey = name == "big" or name.startswith("mono") or name.endswith("C1")
        assert (unlike(frame.grey(), GREY) if is_grey else unlike(frame.colour(), PICTURE)) < 3, name


K, P, D = (100.0, 101.0, 31.5, 23.5), (90.0, 90.0, 30.0, 22.0), (0.1, 0.02, 0.0, 0.0)


@pytest.mark.parametrize(
    ("topic", "info", "camera"),
    [
        ("/cam/unrectified/image", {"p": P, "d": D}, Camera(64, 48, *K, D[:2])),
        ("/cam/image_rect_color", {"p": P, "d": D}, Camera(64, 48, *P)),
        ("/cam/image_raw", {"model": "kannala_brandt", "d": D}, Camera(64, 48, *K, D[:2], "fisheye")),
        (
            "/cam/image_raw",
            {"size": (320, 240), "k": (200, 202, 163.5, 107.5), "roi": (100, 60, 128, 96), "binning": 2},
            Camera(64, 48, *K),
        ),
    ],
)
def test_camera_info(tmp_path, topic, info, camera):
    bag = (
        Bag().image(topic, GREY, "mono8").camera_info("/cam/camera_info", **{"size": (64, 48), "k": K} | info)
    )
    assert only_frame(bag.write(tmp_path / "a.bag")).camera == camera


def test_an_unknown_lens_in_a_bag_is_refused(tmp_path):
    bag = Bag().image("/image", GREY, "mono8").camera_info("/camera_info", (64, 48), K, "ftheta", D)
    with pytest.raises(InputError, match="ftheta"):
        open_recording(bag.write(tmp_path / "a.bag"))


def as_jpeg(picture, **options):
    PIL.Image.fromarray(picture).save(stream := io.BytesIO(), "JPEG", quality=95, **options)
    return stream.getvalue()


def test_only_the_pictures_own_scans_count():
    camera, data = Camera(64, 48, *K), as_jpeg(GREY, progressive=True, comment=b"\xff\xda" * 50)
    assert unlike(jpeg.decompress(Jpeg(data + b"\xff\xda\0\2" * 50, camera)), GREY) < 2
    last_scan = data[data.rindex(b"\xff\xda") : -2]
    with pytest.raises(LimitError, match="scans"):
        jpeg.check(Jpeg(data[:-2] + last_scan * 40 + data[-2:], camera))


@pytest.mark.parametrize("told_by", ["request", "exif"])
def test_a_geopose_image_is_turned_upright(told_by):
    upright = Camera(64, 48, 100, 101, 30, 20)
    stored, exif = upright.turned(1), PIL.Image.Exif()
    exif[0x0112] = 6 if told_by == "exif" else 1
    reading = {
        "imageBytes": base64.b64encode(as_jpeg(np.rot90(GREY), exif=exif)).decode(),
        "imageOrientation": {"mirrored": False, "rotation": 90 if told_by == "request" else 0},
        "params": {
            "model": "PINHOLE",
            "modelParams": [stored.fx, stored.fy, stored.cx + 0.5, stored.cy + 0.5],
        },
    }
    body = json.dumps({"id": "a", "timestamp": 0, "sensorReadings": {"cameraReadings": [reading]}})
    image = GeoPoseRequest.parse(body.encode()).query().image
    assert image.camera == upright and unlike(jpeg.decompress(image), GREY) < 2
