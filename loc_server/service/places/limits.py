"""What a server accepts in the way of scans."""

from pydantic import Field

from slam_core.settings import Settings


class ScanLimits(Settings):
    """The defaults allow a floor of a house in one scan, and bound the disk and the wait for a build."""

    scan_bytes: int = Field(default=10**9, ge=1)
    """Of one scan. The page sends about a megabyte a second, and a phone's 1080p video takes two."""
    scan_s: float = Field(default=300.0, gt=0)
    """The length of one scan, without its pauses. A build's time and memory grow with it."""
    builds: int = Field(default=8, ge=1)
    """Scans that are arriving, waiting or being built. More refuses fewer, and builds them later."""
    disk_bytes: int = Field(default=20 * 10**9, ge=1)
    """Of all scans and maps in the folder."""
    free_bytes: int = Field(default=10**9, ge=0)
    """Uploads stop when the disk has less than this left, so that the builds still fit."""
    places: int = Field(default=100, ge=1)
    """Up to which new ones may be scanned. The server holds each one's map in memory."""
    frames_per_s: float = Field(default=30.0, gt=0)
    """Times `scan_s`, the most frames of one scan. The page keeps up to 15 a second."""
    frame_pixels: int = Field(default=1920 * 1440, ge=1)
    idle_s: float = Field(default=60.0, gt=0)
    """A scan that gets nothing for this long gives up its build's slot, until it goes on or is finished."""
    build_s: float = Field(default=7200.0, gt=0)
    """A build that takes longer counts as hung, and fails."""
