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
    log_offset: options.LogOffset = 0.0,
    mask: options.MaskFile = None,
) -> None:
    """Compute the best pose of every frame, offline, as a reference for `anchorslam eval`."""
    from anchorslam.terminal import Bars, show
    from slam_io.inertial.logs import load_imu
    from slam_io.recordings.one_camera import with_one_camera
    from slam_lab.reference import job

    options.require({"--imu-calibration": imu_calibration}, "--imu", imu or imu_file)
    recording = with_one_camera(options.recording_of(source, camera, fps, mask))
    inertial = (
        load_imu(source, recording, imu_file, imu_calibration or [], Bars(), log_offset)
        if imu or imu_file
        else None
    )
    summary = job.refine(recording, map_folder, out, inertial, Bars())
    show(
        {name: value for name, value in summary.items() if name not in ("version", "unsupported_s")}
        | {"poses": out / "final.txt"}
    )
