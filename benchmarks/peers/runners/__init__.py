"""One script for each peer. They run in the peers' own environments, and import nothing of anchorslam.

Each writes world-from-camera poses in TUM's format, and prints its costs as a last line of JSON.
"""
