"""Six simulated months of changing traffic, replayed with learning on and off."""
