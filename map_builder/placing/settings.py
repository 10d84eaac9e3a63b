"""The thresholds of placing a reconstruction on the Earth."""

from map_builder.levelling.settings import LevellingSettings
from map_builder.scans.fusion import ScanSettings
from slam_core.settings import Settings


class PlacingSettings(Settings):
    scans: ScanSettings = ScanSettings()
    levelling: LevellingSettings = LevellingSettings()
    overruling_chi_square: float = 16.0
    """What the fit must gain for the positions to overrule the map's up. Less follows GPS drift."""
    inlier_sigmas: float = 3.5
    """A position further than this from the fitted map, in its stated accuracies, is an outlier."""
    min_inlier_share: float = 0.6
    """With fewer inliers the fit is refused. Less accepts worse GPS, and also another walk's log."""
    max_heading_sigma_deg: float = 15.0
    """A fit whose heading is less certain is refused. More accepts shorter walks, with a worse heading."""
    height_sigma_gain: float = 3.0
    """How much less a measured height is trusted than the horizontal position."""
    independent_positions: int = 30
    """GPS errors last for minutes, so all fixes together weigh as this many. More understates the sigma."""
    pick_threshold_px: float = 8.0
    """The largest reprojection error of a control point's pixel. More also lets blunders in."""
    min_pick_parallax_deg: float = 2.0
    """Below this, a control point takes the depth of the map's surface, and is not triangulated."""
    clock_noise_floor_m: float = 0.7
    """Clock offsets whose misfits differ by less are not told apart. A smoothed log hides that much."""
    clock_rival_gain: float = 1.5
    """An offset is ruled out if its misfit exceeds the best one's, in quadrature, by this multiple of it."""
    clock_shape_gain: float = 3.0
    """The path's turns and changes of speed must be this many times the misfit, or the clock is kept."""
    clock_rates: tuple[float, ...] = (1 / 8, 1 / 4, 1 / 2, 2, 3, 4, 5, 6, 8, 10, 15, 20, 30, 60, 120)
    """The log's seconds for each of the video's that are tried, to notice slow motion or a time-lapse."""
    clock_uncertainty_s: tuple[float, float] = (5.0, 10.0)
    """An offset is used if it is known to a third of itself, clipped to this range. More risks wrong ones."""
