"""Sources of frames: videos, photos, data sets and live cameras."""
