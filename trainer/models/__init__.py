"""The driving policy: a FastViT extractor, a Gaussian bottleneck and a temporal Transformer."""
