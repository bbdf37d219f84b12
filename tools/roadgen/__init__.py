"""Generated roads: random scenes, an expert who drives them, and the cameras that render it."""

# Raise it with any change to what a seed generates, so that stored drives are not taken for current ones.
# The evaluation suites are drawn with an earlier one: see `SceneRng.version`.
VERSION = 1
