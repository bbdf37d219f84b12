"""Where the camera points, found from footage that comes with no calibration."""
