"""The one training loop, with its optimiser, its run folder and its ways of using many processes. It knows no stage."""
