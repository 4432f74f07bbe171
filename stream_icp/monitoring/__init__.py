"""Metrics, probes, logs and drift."""
