"""The errors of the labels that import reads from pictures, wherever there is truth."""
