"""The timings in docs/performance.md."""
