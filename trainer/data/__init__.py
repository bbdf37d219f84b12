"""Where training data comes from, and the augmented batches made from it."""
