"""The public way to open a checkpoint, whichever stage wrote it."""

from selfdrive_e2e.trainer.methods.latent_distillation.student import load_policy
from selfdrive_e2e.trainer.storage.checkpoint import load_extractor, read_info
from selfdrive_e2e.trainer.teachers.storage import load_planner

__all__ = ["load_extractor", "load_planner", "load_policy", "read_info"]
