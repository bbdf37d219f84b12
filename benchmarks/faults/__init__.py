"""Faults injected into a real daemon process. The tests count frames with this, and `__main__` takes times."""
