from anchorslam.commands import options


def extend(
    map_folder: options.MapArgument,
    source: options.Source,
    out: options.OutMap,
    camera: options.CameraFile = None,
    poses: options.Poses = None,
    fps: options.Fps = 30.0,
    mask: options.MaskFile = None,
) -> None:
    """Add a later recording to a map. The frame stays the same, and annotations stay put."""
    from anchorslam.terminal import Bars
    from map_builder.building.build import MapBuilder
    from map_builder.building.extend import extend_map
    from slam_io.recordings.posed import poses_for

    recording = options.recording_of(source, camera, fps, mask)
    trajectory = poses_for(poses, recording, Bars()) if poses else None
    options.show_built(out, extend_map(MapBuilder(out, progress=Bars()), map_folder, recording, trajectory))
