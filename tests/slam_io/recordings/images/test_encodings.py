import cv2
import numpy as np

from tests.slam_io.making import Bag, gradient, only_frame, unlike

PICTURE = gradient()


GREY = cv2.cvtColor(PICTURE, cv2.COLOR_BGR2GRAY)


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
