"""How history is checked and split."""
