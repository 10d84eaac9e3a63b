"""Calibrations of cameras and camera-IMU rigs."""
