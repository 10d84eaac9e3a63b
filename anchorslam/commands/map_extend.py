import anchorslam
from anchorslam.commands import options
from anchorslam.terminal import Bars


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
    anchorslam.extend_map(
        map_folder, source, out, poses=poses, camera=camera, mask=mask, fps=fps, progress=Bars()
    )
    options.show_built(out)
