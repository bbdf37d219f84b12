"""Wrap openpilot's own model as a bundle. This needs `onnx`, and no PyTorch."""
