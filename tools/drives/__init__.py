"""The drive and its format, its import from recordings, reprojection, and the car that drives in it."""
