"""World on Rails (Chen et al., 2021): action values from logs, with the rest of the world replayed as it was."""
