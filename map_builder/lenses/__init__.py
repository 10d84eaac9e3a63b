"""Testing what a build assumes of a lens: that its calibration holds, and that it stays the same."""
