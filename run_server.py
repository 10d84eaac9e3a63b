"""The same as `anchorslam serve`."""

import sys

from anchorslam.cli import main

if __name__ == "__main__":
    main(["serve", *sys.argv[1:]])
