"""The damaged-input suite: spoil one thing in a clean run, and see whether the command changes while it is valid."""
