"""What an operator may choose."""

from typing import Literal

from pydantic import Field

from slam_core.features.extractor import ExtractionSettings
from slam_core.settings import Settings

IndexKind = Literal["faiss", "kdforest", "imi", "grids"]


class CameraSettings(Settings):
    """How a pose is found in matches when the focal length is uncertain too."""

    iterations: int = Field(default=6000, ge=1)
    """Of RANSAC, shared among the focal lengths by their probability. More find poses in more outliers."""
    iteration_bounds: tuple[int, int] = (80, 2000)
    """For one focal length. The least finds a pose among 35% inliers, and slows every image that fails."""
    min_learned_probability: float = Field(default=0.01, ge=0)
    """Learned matches skip rarer focal lengths. They are mostly false, so a few iterations find nothing."""
    known_focal_sigma: float = Field(default=0.05, ge=0)
    """A focal length that is known to this share is first taken as it is."""
    chance_count: int = Field(default=10, ge=0)
    """So many matches fit some pose at some focal length by chance."""
    conclusive_share: float = Field(default=0.5, gt=0, le=1)
    """No other focal length is sampled once this share of the matches fit. Less can miss a zoom."""
    tight_fit: float = Field(default=0.3, ge=0)
    """A median error, in inlier thresholds, that leaves another camera nothing to gain."""
    max_releases: int = Field(default=4, ge=0)
    """Refinements under a wide prior. Each brings more of the matches that contradict the prior in reach."""
    release_growth: float = Field(default=1.05, ge=1)
    """They go on while the inliers grow by this factor."""
    per_surprise: float = Field(default=0.96, gt=0, le=1)
    """A pose's score is multiplied by this for each unit of log odds against its camera."""
    odd_surprise: float = Field(default=3.0, ge=0)
    """What a crop or a rolling shutter adds to those log odds. With less, they make a wrong tilt fit."""


class RivalSettings(Settings):
    """How other poses are sought, and weighed against the best. Each trades recall against wrong fixes."""

    views: int = Field(default=60, ge=1)
    """How many of the most similar views name the cells in which rivals are sought."""
    examined_share: float = Field(default=0.25, ge=0)
    """A pose among the best one's outliers is examined if it has this share of the best one's support."""
    power: float = Field(default=4.0, gt=0)
    """A rival's odds are the ratio of the two scores to this power."""
    learned_power: float = Field(default=1.5, gt=0)
    """The same with learned features. They match mere layout, so a copy can outscore the place by 1.7."""
    copy_share: float = Field(default=0.2, ge=0, le=1)
    """A rival that shares more of its inliers with the best pose sees the same place, and not a copy."""
    look_alike_margin: float = Field(default=5.0, ge=0)
    """A copy counts less as far as its log odds of a look-alike exceed the best pose's by more than this."""
    max_hint_sigma_m: float = Field(default=10.0, gt=0)
    """The place filter's position excludes rivals once its sigma is under this."""
    hint_sigmas: float = Field(default=3.0, gt=0)
    """It excludes those beyond so many sigmas, with the sigma taken as half of the above at least."""


class SequenceSettings(Settings):
    """How the frames of one recording help each other in `localize`."""

    reach: int = Field(default=4, ge=0)
    """The frames on either side that are consulted. More suit a slower camera."""
    max_log_odds: float = Field(default=5.0, gt=0)
    """Those of one place average their log odds of a look-alike, with each clipped to this."""
    sure_log_odds: float = -2.0
    """As far as the surest frame of an unbroken walk lies below these, it lowers the others' log odds."""
    max_walk_credit: float = Field(default=1.5, ge=0)
    """It lowers them by this at most. More carries a walk further into a look-alike."""
    min_path: int = Field(default=4, ge=3)
    """The fewest poses that make a steady path. Two define it."""
    path_steps: float = Field(default=0.8, gt=0)
    """A pose is on the path within this many steps of its place there. More admits chance poses."""
    step_depths: tuple[float, float] = (0.01, 0.5)
    """The range of a path's step, in scene depths. Frames that are closer repeat each other's errors."""
    path_evidence: float = Field(default=1.0, ge=0)
    """By how much each further pose on a steady path lowers the log odds of chance."""
    max_path_sigma_deg: float = Field(default=1.5, gt=0)
    """On one with two fixes this replaces `max_sigma_deg`, as the other poses bound the error."""
    rounds: int = Field(default=4, ge=0)
    """Of searching again beside the fixes. Each carries a pose up to three frames further, and takes time."""
    other_focal: float = Field(default=0.05, gt=0)
    """A fix whose focal length differs from the others' by this share is searched again under theirs."""
    confirmed_focal: float = Field(default=0.01, ge=0)
    """A calibration stands if the images differ from it by a smaller share, as the map's error may."""


class SearchSettings(Settings):
    """How one image is searched for in a map, and when its pose is given as a fix."""

    # Where to look.
    slices: bool = True
    """Whether a heading narrows the first search to one orientation slice. A wrong one costs time."""
    prior_cells: int = Field(default=2, ge=1)
    """How many of the cells nearest to a position prior are searched. More cover a worse GPS fix."""
    retrieved_cells: int = Field(default=3, ge=1)
    """How many cells of the most similar views are searched when no prior leads to a fix."""
    rival_cells: int = Field(default=8, ge=1)
    """How many are searched for the true place when a fix may be at a look-alike. Each costs time."""
    retrieved_views: int = Field(default=20, ge=1)
    """How many of the most similar views name the cells to search."""
    matched_views: int = Field(default=5, ge=1)
    """How many views the learned features are matched to. More find more matches, both true and false."""

    # Matching and RANSAC.
    sift: ExtractionSettings = ExtractionSettings(max_pixels=170_000, max_features=1500)
    """The usual SIFT extraction, most of a query's time. Guided matching makes up for its small size."""
    index: IndexKind = "faiss"
    """The nearest-neighbour index for SIFT. The default is stored in the map. Others are built on load."""
    max_distance_ratio: float = Field(default=0.85, gt=0, le=1)
    """Lowe's ratio test. A higher ratio keeps more matches in repeated texture, and slows RANSAC."""
    threshold_px: float = Field(default=5.0, gt=0)
    """An inlier's largest reprojection error at 640x480. More admits a poor lens model, and chance."""
    two_point: bool = True
    """Whether RANSAC first uses gravity, where it is known, and samples two matches in place of three."""
    guided: bool = True
    """Whether a pose is used to find more matches: a hypothesis's, or a session's own."""
    min_guided_inlier_share: float = Field(default=0.6, gt=0, le=1)
    """The share of guided matches that confirms a session's pose with no RANSAC. A wrong pose gets 0.11."""

    sampled_features: int = Field(default=300, ge=1)
    """About so many SIFT features are matched first. If they give a pose, guided matching finds the rest."""
    min_sample_share: float = Field(default=0.2, ge=0)
    """If a smaller share of them match, RANSAC waits for all features. More slows middling images."""
    window_radii: tuple[float, float] = (0.08, 0.2)
    """The bounds, in rays, of the search round a session's pose. In less, false matches would confirm it."""
    neighbour_radius: float = Field(default=0.15, gt=0)
    """How far, in rays, a point may have moved since a nearby frame. More keeps more false matches."""
    mirror_ratio: float = Field(default=0.8, gt=0, le=1)
    """The ratio test under which an image's SIFT features are matched both straight and flipped."""
    mirror_lead: float = Field(default=1.6, ge=1)
    """It is mirrored if this many times as many match when flipped. Less refuses symmetric scenes."""
    camera: CameraSettings = CameraSettings()

    # The cheapest search, by SIFT on a small image and patches, and the most expensive ones.
    coarse_pixels: tuple[int, int] = (100_000, 400_000)
    """The images that get the coarse search. Smaller ones gain no time, and larger ones lose accuracy."""
    max_promising_chance: float = 1.0
    """Below these log odds of chance, a pose earns finer XFeat and LighterGlue. More slows failures."""
    glued_views: int = Field(default=2, ge=0)
    """How many views LighterGlue matches. Each costs as much as four easy images. 0 turns it off."""
    min_glued_probability: float = Field(default=0.02, gt=0, lt=1)
    """Of one of its matches. LightGlue's own 0.1 loses a quarter of the true ones in snow."""

    # Matching in a compressed cell. docs/benchmarks.md measures each stage on and off.
    neighbours: int = Field(default=2, ge=1, le=10)
    """The candidates that each feature keeps. More keep more true matches, at a lower inlier share."""
    orientation: bool = True
    """Whether to drop candidates whose keypoint orientation contradicts gravity."""
    position: bool = True
    """Whether to drop candidates that the map saw from far outside the position prior."""
    voting: bool = False
    """Whether to filter candidates by voting on position and heading. It costs time for no clear gain."""
    covisibility: bool = False
    """Whether to keep only the candidates of the largest group of covisible views. It loses weak queries."""
    second_stage: bool = True
    """Whether to match exhaustively against the views with most candidates, if the first stage fails."""

    # Patch alignment. Each limit trades cheap fixes in changed light against confirming a wrong pose.
    patches: bool = True
    """Whether a roughly known pose is refined by the map's patches, at a tenth of SIFT's cost."""
    min_patch_correlation: float = Field(default=0.8, gt=0, lt=1)
    """The normalized cross-correlation at which a patch counts as found."""
    min_probe_share: float = Field(default=0.3, ge=0.15, le=1)
    """The share of the 40 probe patches that must agree on a pose before all patches are aligned."""
    min_patch_inliers: int = Field(default=60, ge=8)
    """The fewest aligned patches that give a fix."""
    min_patch_share: float = Field(default=0.35, gt=0, le=1)
    """The share of patches in view that must align. A true pose gets 0.4 to 0.9, a wrong one up to 0.3."""
    max_refining_missed: float = Field(default=0.8, ge=0, le=1)
    """Where a larger share of the patches fail at a pose that features gave, the rest do not refine it."""
    max_trusted_missed: float = Field(default=0.6, ge=0, le=1)
    """Above this, many align by chance. They then neither make a loose pose precise, nor end a search."""

    # Verification. Each limit trades recall against wrong fixes.
    min_confidence: float = Field(default=0.7, gt=0, lt=1)
    """The least probability that a fix is at the right place. `evidence.py` defines it."""
    sure_confidence: float = Field(default=0.92, gt=0, le=1)
    """Below this, a fix by SIFT is examined with the learned features too. More is safer, and slower."""
    ample_sift_support: float = Field(default=25.0, gt=0)
    """With this much, so confident a fix stands although part of the image is unexplained."""
    context_evidence: float = Field(default=6.0, ge=0)
    """By how much the log odds of a look-alike fall where a session already is, and in a map on the Earth."""
    ample_chance: float = -3.0
    """Below these log odds of chance, more matches would not change a refusal, and the camera is believed."""
    hopeless_chance: float = 2.0
    """Above these, a pose is not examined again with further features. More costs time on chance poses."""
    min_inliers: int = Field(default=20, ge=8)
    """The fewest features worth searching with, and the fewest points that register a session."""
    min_examined_support: float = Field(default=6.0, gt=0)
    """A pose from RANSAC is examined if its inliers weigh this much. Less costs time on chance poses."""
    distrusted_inliers: float = Field(default=3.0, ge=0)
    """The sigmas below leave out the most influential inliers up to this weight, as they may be false."""
    max_sigma_deg: float = Field(default=0.35, gt=0)
    """The largest orientation sigma of a fix. On real video, looser poses can be half a metre off."""
    max_focal_sigma: float = Field(default=0.1, gt=0)
    """The same for the focal length, as a share. A wall seen head-on leaves it and the distance open."""
    sift_region_share: float = Field(default=0.2, gt=0, le=1)
    """An image region is explained if this share of the SIFT matches that it could have are inliers."""
    learned_region_share: float = Field(default=0.1, gt=0, le=1)
    """The same for learned features, which are matched in changed light and with no guided matching."""
    well_explained_share: float = Field(default=0.7, ge=0, le=1)
    """Below this explained share, rivals are sought in more cells, and learned features added."""
    rivals: RivalSettings = RivalSettings()
    sequence: SequenceSettings = SequenceSettings()

    memory_bytes: int = Field(default=2 * 2**30, ge=2**20)
    """The budget for each map's loaded cells. With less, cells are evicted and loaded again."""
    seed: int = Field(default=0, ge=0, lt=2**31)


class RegistrationSettings(Settings):
    """How a session's keyframes are registered to the map, and when the result is trusted."""

    window_keyframes: int = Field(default=8, ge=2)
    """The keyframes whose matches are kept. More fix the scale better, but one similarity fits no drift."""
    min_parallax_deg: float = Field(default=0.5, gt=0)
    """Of a point that RANSAC may sample. Less registers after a shorter baseline, from poorer depths."""
    min_seeded_inlier_share: float = Field(default=0.75, gt=0, le=1)
    """A similarity refined from the fix is kept above this inlier share. Below it, RANSAC is run."""
    max_scale_sigma: float = Field(default=0.02, gt=0)
    """The relative sigma up to which the scale is given to the client. More gives it sooner, less exact."""
    max_orientation_sigma_deg: float = Field(default=0.4, gt=0)
    """Of a usable similarity. More accepts windows with few matches, or with all in one part of the view."""
    min_keyframe_inliers: int = Field(default=8, ge=1)
    """The inliers that a keyframe needs for the window's similarity to place it. Fewer may be chance."""
    max_window_fix_sigma_deg: float = Field(default=1.0, gt=0)
    """The position sigma of such a fix, as an angle at the scene's depth. More gives looser fixes."""
    max_focal_error: float = Field(default=0.03, gt=0)
    """While the focal length seems off by more than this share, no fix is given, as it would be biased."""
    min_first_confidence: float = Field(default=0.9, ge=0, le=1)
    """Below this, a client with no pose needs two fixes that agree with its motion. More delays its start."""
    recent_keyframes: int = Field(default=12, ge=0)
    """For so many keyframes a fix tells where the session is. More bridge gaps, also in a lift."""
    first_check_fixes: int = Field(default=16, ge=1)
    """The fixes guided by the client's pose before a keyframe is searched for without it, as a check."""
    check_every_fixes: int = Field(default=32, ge=1)
    """The same between later checks. Fewer leave a look-alike sooner, and each costs ten guided fixes."""
    max_check_error_thresholds: float = Field(default=2.0, gt=0)
    """The median error of a check's matches under the client's pose, in inlier thresholds, that passes."""


class Limits(Settings):
    """What one server accepts. The defaults bound its memory and latency under any load."""

    sessions: int = Field(default=256, ge=1)
    """Open sessions. Each holds up to half a megabyte."""
    queue: int = Field(default=32, ge=1)
    """Requests that wait for a worker. A longer queue refuses fewer, and answers them later."""
    requests_per_s: float = Field(default=60.0, gt=0)
    """Of one session, with a burst of a second's worth."""
    keyframes: int = Field(default=500_000, ge=1)
    """Of one session. At three a second this is two days."""
    idle_s: float = Field(default=120.0, gt=0)
    """A session that sends or reads nothing for this long is closed."""
    work_s: float = Field(default=25.0, gt=0)
    """A worker that takes longer over one request counts as hung, and is replaced. Clients wait for 30 s."""
