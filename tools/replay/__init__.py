"""Read logs and video, run the policy over them, and show the result."""

from selfdrive_e2e.recordings.footage import Footage, Hints, Step, mirrored
from selfdrive_e2e.recordings.reader import open_footage
from selfdrive_e2e.replay.overlay import draw_overlay
from selfdrive_e2e.replay.run import write_replay
from selfdrive_e2e.replay.video_writer import VideoWriter

__all__ = ["Footage", "Hints", "Step", "VideoWriter", "draw_overlay", "mirrored", "open_footage", "write_replay"]
