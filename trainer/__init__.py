"""Data, models, simulation, training and evaluation."""
