"""The name and version that every stored format carries."""

from dataclasses import dataclass
from pathlib import Path

from slam_core.errors import AnchorSlamError, InputError


@dataclass(frozen=True)
class StoredFormat:
    name: str
    version: int
    """The one that this release writes. It also reads all earlier ones."""
    error: type[AnchorSlamError] = InputError

    @property
    def header(self) -> dict[str, object]:
        return {"format": self.name, "version": self.version}

    def describes(self, content: object, path: Path) -> bool:
        """Whether parsed JSON is of this format. One of a later release is refused."""
        if not isinstance(content, dict) or content.get("format") != self.name:
            return False
        if (version := content.get("version")) in range(1, self.version + 1):
            return True
        remedy = (
            "upgrade anchorslam" if isinstance(version, int) and version > 0 else "restore it from a copy"
        )
        raise self.error(
            f"{path} has format version {version!r}, and this release reads up to {self.version}: {remedy}"
        )
