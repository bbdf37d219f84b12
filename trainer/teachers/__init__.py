"""Sources of action ground truth for on-policy training."""
