"""Scored events that are kept for labels, refits and recalibration."""
