"""RootSIFT features (Lowe 2004; Arandjelovic and Zisserman 2012)."""

from slam_core.features.sift.extractor import SIFT, Sift, mirrored

__all__ = ["SIFT", "Sift", "mirrored"]
