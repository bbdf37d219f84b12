"""Runs in openpilot's own Python, so it imports nothing of selfdrive_e2e."""
