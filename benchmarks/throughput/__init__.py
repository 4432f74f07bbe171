"""Throughput, latency and memory on a real broker: `python -m benchmarks.throughput DATA`."""
