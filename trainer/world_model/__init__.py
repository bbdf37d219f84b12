"""The future-anchored diffusion world model: a simulator and a teacher in one (docs/world-model.md)."""
