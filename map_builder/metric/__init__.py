"""Metres and gravity for a map: from an IMU, a device's own poses, or one known distance."""
