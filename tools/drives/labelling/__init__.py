"""Labels for real frames, from their pictures and poses: leads, lane lines, and what depth needs to know."""
