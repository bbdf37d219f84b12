"""A built checkout's own control processes, run between our daemon and a simulated car."""
