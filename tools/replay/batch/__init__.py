"""Replay every recording under a folder, and rank what was found in all of them."""
