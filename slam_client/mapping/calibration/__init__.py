"""Learning the shutter, the lens and the focal length while mapping."""
