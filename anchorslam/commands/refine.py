from anchorslam.commands import options


def refine(
    source: options.Source,
    map_folder: options.MapOption,
    out: options.OutFolder,
    camera: options.CameraFile = None,
    fps: options.Fps = 30.0,
    imu: options.Imu = False,
    imu_file: options.ImuFile = None,
    imu_calibration: options.ImuCalibration = None,
) -> None:
    """Compute the best pose of every frame, offline, as a reference for `anchorslam eval`."""
    from anchorslam.terminal import Bars, show
    from slam_core.inertial.logs import load_imu
    from slam_lab.reference import job

    options.require({"--imu-calibration": imu_calibration}, "--imu", imu or imu_file)
    recording = options.recording_of(source, camera, fps)
    inertial = (
        load_imu(source, recording, imu_file, imu_calibration or [], Bars()) if imu or imu_file else None
    )
    summary = job.refine(recording, map_folder, out, inertial, Bars())
    show(
        {name: value for name, value in summary.items() if name not in ("version", "unsupported_s")}
        | {"poses": out / "final.txt"}
    )
