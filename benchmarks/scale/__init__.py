"""Labels and refits on a store that has run for months."""
