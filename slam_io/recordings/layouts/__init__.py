"""The folder layouts of data sets, and ROS bags."""
