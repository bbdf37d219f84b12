"""Latent distillation: a DreamerV3-style teacher on bird's-eye views, and a camera student pulled to its states."""
