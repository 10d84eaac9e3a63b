"""anchorslam beside ORB-SLAM3, COLMAP and hloc's pipeline. docs/benchmarks.md says how to install them."""
