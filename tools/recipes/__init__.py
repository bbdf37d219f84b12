"""Recipes: a whole training run as one file, and the runner that carries it out."""
