"""How good a world model's dreams are (docs/world-model.md)."""
