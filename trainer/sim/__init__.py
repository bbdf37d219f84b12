"""Simulators built from recorded drives, and the car that is driven through them."""
