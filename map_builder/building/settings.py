"""The settings of a build, stage by stage."""

from pydantic import Field

from map_builder.checking.settings import CheckSettings
from map_builder.lenses.settings import LensReviewSettings
from map_builder.matching.settings import MatchingSettings
from map_builder.parts.settings import PartSettings
from map_builder.placing.map_alignment import RebuildSettings
from map_builder.posing.given import GivenPoseSettings
from map_builder.posing.photos.settings import ColmapSettings
from map_builder.posing.video.settings import IncrementalSettings
from map_builder.storing.settings import DEFAULT_CELL_SIZE_M, StoringSettings
from map_builder.structure.settings import StructureSettings
from map_builder.surface.settings import SurfaceSettings
from map_builder.views.settings import ViewSettings
from slam_core.settings import Settings


class BuildSettings(Settings):
    views: ViewSettings = ViewSettings()
    matching: MatchingSettings = MatchingSettings()
    video: IncrementalSettings = IncrementalSettings()
    photos: ColmapSettings = ColmapSettings()
    given: GivenPoseSettings = GivenPoseSettings()
    lenses: LensReviewSettings = LensReviewSettings()
    structure: StructureSettings = StructureSettings()
    parts: PartSettings = PartSettings()
    check: CheckSettings = CheckSettings()
    storing: StoringSettings = StoringSettings()
    rebuild: RebuildSettings = RebuildSettings()
    surface: SurfaceSettings | None = SurfaceSettings()
    """None leaves the coloured surface out."""
    cell_size_m: float = Field(default=DEFAULT_CELL_SIZE_M, gt=0)
    patches: bool = True
    """Whether the map keeps small squares of the pictures, which make a server several times as fast."""
    seed: int = Field(default=0, ge=0, lt=2**31)
