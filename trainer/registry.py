"""The stages by name."""
