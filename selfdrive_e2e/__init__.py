"""An end-to-end driving policy: camera frames and car state in, a prediction out."""

__version__ = "0.1.0"
