"""Judging from video, after ReSim (Yang et al., 2025): Video2Reward, and the inverse-dynamics model."""
