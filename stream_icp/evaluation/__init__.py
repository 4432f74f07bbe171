"""Backtests and the report."""
