import anchorslam
from anchorslam.commands import options
from anchorslam.terminal import Bars, show


def refine(
    source: options.Source,
    map_folder: options.MapOption,
    out: options.OutFolder,
    camera: options.CameraFile = None,
    fps: options.Fps = 30.0,
    imu: options.Imu = False,
    imu_file: options.ImuFile = None,
    imu_calibration: options.ImuCalibration = None,
    log_offset: options.LogOffset = 0.0,
    mask: options.MaskFile = None,
) -> None:
    """Compute the best pose of every frame, offline, as a reference for `anchorslam eval`."""
    figures = anchorslam.refine(
        source,
        map_folder,
        out,
        camera=camera,
        mask=mask,
        fps=fps,
        imu=imu,
        imu_file=imu_file,
        imu_calibration=imu_calibration,
        log_offset_s=log_offset,
        progress=Bars(),
    )
    show(vars(figures))
