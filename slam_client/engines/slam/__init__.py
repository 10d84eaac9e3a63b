"""Keyframe SLAM with the camera alone (Ventura et al. 2014)."""
