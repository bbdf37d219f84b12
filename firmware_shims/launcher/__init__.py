"""Have the daemon started for you: by openpilot's manager on a device, or by systemd on a companion computer."""
