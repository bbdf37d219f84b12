"""Everything that knows openpilot or a device: schema, services and transports."""
