"""Models that a team trained elsewhere, read from their libraries' own files."""
