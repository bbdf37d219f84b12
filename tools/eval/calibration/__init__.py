"""Calibration from cold: a calibrator with openpilot's rules, fed by our odometry."""
