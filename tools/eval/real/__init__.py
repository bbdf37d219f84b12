"""The real benchmark: a bundle scored on recordings and imported drives (docs/evaluation.md)."""
