"""The public way to open a checkpoint, whichever stage wrote it."""

from pathlib import Path

from selfdrive_e2e.trainer.methods.latent_distillation.student import Student
from selfdrive_e2e.trainer.models.policy import Policy
from selfdrive_e2e.trainer.storage.checkpoint import load_extractor, load_feedforward_policy, load_stage, read_info
from selfdrive_e2e.trainer.teachers.storage import load_planner

__all__ = ["load_extractor", "load_planner", "load_policy", "read_info"]


def load_policy(path: Path | str) -> Policy:
    """The whole policy, on the CPU, in evaluation mode."""
    return load_stage(path, "student", Student) if read_info(path).stage == "student" else load_feedforward_policy(path)
