"""Measurements behind docs/benchmarks.md: `python -m benchmarks.<topic> [part]`."""
