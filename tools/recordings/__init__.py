"""The one reader of recordings: video, images, openpilot routes and motion tables."""
