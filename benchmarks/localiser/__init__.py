"""How well poses, the lens and the aim are found from video alone."""
