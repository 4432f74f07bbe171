"""The latency and the top rate of `serve`: `python -m benchmarks.serve DATA`."""
