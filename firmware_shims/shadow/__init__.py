"""Shadow mode: run beside the stock model, control nothing, and record where the two disagree."""
