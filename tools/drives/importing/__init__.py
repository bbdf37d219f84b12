"""Turn recordings into drives (docs/import.md)."""
