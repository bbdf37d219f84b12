"""From a trained policy to a bundle that the runtime loads."""
