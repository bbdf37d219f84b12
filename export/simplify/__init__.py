"""Rewrite a traced graph as one that computes the same with far fewer nodes. docs/export.md describes how."""
