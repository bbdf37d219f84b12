"""Generated roads: random scenes, an expert who drives them, and the cameras that film it."""
