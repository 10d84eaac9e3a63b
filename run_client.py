"""The same as `anchorslam track`."""

import sys

from anchorslam.cli import main

if __name__ == "__main__":
    main(["track", *sys.argv[1:]])
