"""Simulated transactions, and the demo that runs on them."""
