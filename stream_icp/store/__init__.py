"""Versions, labels and kept events on disk."""
