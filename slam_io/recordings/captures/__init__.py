"""The exports of scanning apps, which bring a pose and intrinsics for each frame."""
