"""How good a world model's dreams are (docs/dreams.md)."""
