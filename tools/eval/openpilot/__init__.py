"""The suites, with openpilot's own processes between the daemon and the car."""
