from anchorslam.cli import main

main()
