"""Metrics, probes and logs. They report, and decide nothing."""
