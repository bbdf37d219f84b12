"""Poses from video alone. Inside this package, axes are the picture's: right, down, forward."""
