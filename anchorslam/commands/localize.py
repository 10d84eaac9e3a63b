from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from anchorslam.commands import options


def localize(
    images: Annotated[str, Argument(metavar="IMAGES", help="An image, or any source that `track` takes.")],
    map_folder: options.MapOption,
    out: Annotated[Path, Option(metavar="FILE", help="The poses, in TUM format.")],
    camera: options.CameraFile = None,
    mask: options.MaskFile = None,
    fps: options.Fps = 30.0,
    reconnect: options.Reconnect = 20.0,
    gps: options.Gps = None,
    compass: options.Compass = None,
    declination: options.Declination = None,
    log_offset: options.LogOffset = 0.0,
) -> None:
    """Localize each image on its own, with no server and no tracking."""
    from anchorslam.terminal import Bars, show
    from loc_server.offline.localize import localize_images
    from slam_io.recordings.sensors import SensorLogs
    from slam_io.recordings.video.connection import LiveSettings

    logs = SensorLogs(gps, compass, declination, None, log_offset)
    recording = options.recording_of(images, camera, fps, mask, LiveSettings(reconnect_s=reconnect))
    show(localize_images(logs.attach(recording, Bars()), map_folder, out, Bars()))
    recording.incidents.raise_failure()
