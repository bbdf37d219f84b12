"""Training stages: each supplies data and a loss to the one training loop."""
