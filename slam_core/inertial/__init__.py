"""The IMU model, preintegration, and the alignment of an IMU with a camera's path."""
