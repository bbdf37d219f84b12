"""Long work: shared among processes or a Ray cluster, with its progress shown."""
