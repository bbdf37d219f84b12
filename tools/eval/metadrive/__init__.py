"""The closed-loop suites in MetaDrive, a world that we did not draw. It runs in a child process."""
