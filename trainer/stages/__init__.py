"""The training stages. Each file holds one: its Config, batches, loss and metrics."""
