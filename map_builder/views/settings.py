"""The thresholds of choosing views and extracting their features."""

from slam_core.features.extractor import ExtractionSettings
from slam_core.settings import Settings
from slam_io.recordings.recording import WORKING_PIXELS


class ViewSettings(Settings):
    spacing_of_diagonal: float = 0.035
    """Image motion from one view to the next. Less gives more overlap, and a slower build."""
    tracked_spacing_gain: float = 1.3
    """Views of a tracked video are this much further apart, since the tracks bridge the gaps."""
    max_video_step_of_diagonal: float = 0.1
    """Pictures with no times count as a video if most move less than this. Videos are tracked, not paired."""
    min_surviving_share: float = 0.3
    """If fewer tracks survive into a frame, it starts a new view. More gives more views in blurred turns."""
    max_track_sigma_px: float = 1.0
    """Tracked points with a larger sigma were only followed from the frame before, drift, and are dropped."""
    sift: ExtractionSettings = ExtractionSettings(max_pixels=WORKING_PIXELS, max_features=4000)
    tracked_sift: ExtractionSettings = ExtractionSettings(max_pixels=640 * 480, max_features=2500)
    """For a tracked video, whose poses rest on the tracks too. SIFT is most of such a build's time."""
    few_views_sift: ExtractionSettings = ExtractionSettings(max_pixels=WORKING_PIXELS, max_features=10_000)
    few_frames: int = 100
    """A recording of at most this many frames gets `few_views_sift`: slower, but its views overlap little."""
    learned_skip_gap_s: float = 0.6
    learned_skip_correlation: float = 0.8
    """Every other view gets no learned features if it follows the one before within `learned_skip_gap_s`
    and their thumbnails correlate better than this. That halves the network's time in dense video."""
