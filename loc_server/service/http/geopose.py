"""Converting between version 2 of the Open AR Cloud GeoPose protocol and our queries and fixes."""

from __future__ import annotations

import base64
import math
from typing import Any

import numpy as np
from pydantic import AliasChoices, BaseModel, ConfigDict, Field, ValidationError
from pydantic.alias_generators import to_camel
from scipy.spatial.transform import Rotation

from loc_server.search.locator import Query
from slam_core.earth.geodesy import TYPICAL_GPS_ACCURACY_M, Geodetic, GpsFix
from slam_core.errors import InputError
from slam_core.maps.manifest import Fit
from slam_core.settings import describe_invalid
from slam_core.wire.jpeg import compress, decompress, exif_orientation, jpeg_size
from slam_core.wire.messages import Fix, Jpeg, Prior
from slam_io.calibration.colmap_cameras import from_colmap
from slam_io.recordings.recording import WORKING_PIXELS, working_camera

_CAMERA_FROM_BODY = np.array([[0.0, -1, 0], [0, 0, -1], [1, 0, 0]])  # The body has x forward, y left, z up.
_EXIF_CLOCKWISE_DEG = {3: 180, 6: 90, 8: 270}
_EXIF_MIRRORED = (2, 4, 5, 7)
_TURNED_QUALITY = 95  # Of the JPEG that is encoded again after a picture is turned upright.


class _Model(BaseModel):
    model_config = ConfigDict(alias_generator=to_camel, allow_inf_nan=False, protected_namespaces=())


class _Params(_Model):
    model: str | None = None
    model_params: list[float] | None = None


class _Orientation(_Model):
    mirrored: bool = False
    rotation: float = 0
    """Degrees clockwise that make the picture upright, as Android's camera reports them."""


class _CameraReading(_Model):
    image_bytes: str
    size: tuple[int, int] | None = None
    image_orientation: _Orientation | None = None
    params: _Params | None = None


class _Location(_Model):
    latitude: float
    longitude: float
    altitude: float | None = None
    accuracy: float | None = None


class _Readings(_Model):
    camera_readings: list[_CameraReading] = Field(min_length=1)
    # The protocol's own JavaScript client spells it the second way.
    geolocation_readings: list[_Location] | None = Field(
        default=None, validation_alias=AliasChoices("geolocationReadings", "geoLocationReadings")
    )


class GeoPoseRequest(_Model):
    """The parts of a request that we use.

    A location's `heading` is ignored: it is the direction of travel, not that of the camera.
    """

    id: str = Field(max_length=200)
    timestamp: int | float
    sensor_readings: _Readings

    @staticmethod
    def parse(body: bytes) -> GeoPoseRequest:
        try:
            return GeoPoseRequest.model_validate_json(body)
        except ValidationError as error:
            raise InputError(f"not a GeoPose request of version 2: {describe_invalid(error)}") from None

    def query(self) -> Query:
        """The picture and the prior. Clients send 0 for what they do not know, and mislabel JPEGs."""
        place = next(iter(self.sensor_readings.geolocation_readings or []), None)
        fix = None
        if place and (place.latitude or place.longitude):
            accuracy_m = max(place.accuracy or 0, 0) or TYPICAL_GPS_ACCURACY_M
            fix = GpsFix(place.latitude, place.longitude, place.altitude or None, accuracy_m)
        return Query(_image(self.sensor_readings.camera_readings[0]), Prior(fix))

    def response(self, fix: Fix, origin: Geodetic, fit: Fit | None) -> dict[str, Any]:
        """The answer. Its accuracy includes how well the map itself is known to sit on the Earth."""
        pose = origin.geo_pose(fix.world_from_camera)
        quaternion = Rotation.from_matrix(pose.rotation @ _CAMERA_FROM_BODY).as_quat(canonical=True)
        sigma_m, sigma_deg = (fit.sigma_m, fit.sigma_deg) if fit else (0.0, 0.0)
        lever_arm_m = math.radians(sigma_deg) * float(np.linalg.norm(fix.world_from_camera.translation))
        return {
            "type": "geopose",
            "id": self.id,
            "timestamp": self.timestamp,
            "accuracy": {
                "position": math.hypot(fix.position_sigma, sigma_m, lever_arm_m),
                "orientation": math.hypot(fix.orientation_sigma_deg, sigma_deg),
            },
            "geopose": {
                "position": {
                    "lat": pose.position.latitude_deg,
                    "lon": pose.position.longitude_deg,
                    "h": pose.position.height_m,
                },
                "quaternion": dict(zip("xyzw", quaternion.tolist(), strict=True)),
            },
        }


def _image(reading: _CameraReading) -> Jpeg:
    try:
        data = base64.b64decode(reading.image_bytes.rpartition(",")[2] + "==")  # It may be a data URL.
    except ValueError:
        raise InputError("imageBytes is not base64: encode the JPEG's bytes") from None
    turns = _quarter_turns(reading.image_orientation or _Orientation(), exif_orientation(data))
    image = _with_camera(data, jpeg_size(data), reading, turns)
    if turns == 0:
        return image
    camera = image.camera.within(WORKING_PIXELS)
    upright = np.ascontiguousarray(np.rot90(camera.fit(decompress(image)), turns))
    return compress(upright, camera.turned(turns), _TURNED_QUALITY, image.estimate_focal)


def _quarter_turns(orientation: _Orientation, exif: int) -> int:
    """The anticlockwise quarter turns that make the picture upright, by the request or else by EXIF."""
    if orientation.mirrored or exif in _EXIF_MIRRORED:
        raise InputError("the image is mirrored: send it as the sensor saw it")
    if orientation.rotation % 90:
        raise InputError(
            f"imageOrientation has a rotation of {orientation.rotation:g}: give 0, 90, 180 or 270 degrees"
        )
    return -int((orientation.rotation or _EXIF_CLOCKWISE_DEG.get(exif, 0)) // 90) % 4


def _with_camera(data: bytes, stored: tuple[int, int], reading: _CameraReading, turns: int) -> Jpeg:
    """Intrinsics are those of the stored picture, unless `size` has the shape of the upright one."""
    params = reading.params
    if not (params and params.model and params.model_params) or params.model.upper().startswith("UNKNOWN"):
        return Jpeg(data, working_camera(None, *stored).resized(*stored), estimate_focal=True)
    camera = from_colmap(params.model, *(reading.size or stored), params.model_params)
    fitting = [option for option in (camera, camera.turned(-turns)) if option.has_aspect(*stored)]
    return Jpeg(data, fitting[0].resized(*stored) if fitting else camera)
