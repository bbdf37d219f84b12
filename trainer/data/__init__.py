"""Drives on disk, and the batches made from them."""
