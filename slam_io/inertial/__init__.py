"""IMU logs, and putting them on a recording's clock."""
