"""The IMU model, preintegration and its residuals, and the alignment of an IMU with a camera's path."""
