"""The work done on every keyframe, in the background."""
