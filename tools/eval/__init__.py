"""Scores of an exported bundle, through the same step that drives the car."""
