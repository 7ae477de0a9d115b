"""Twin experiments with published errors: `python -m benchmarks.accuracy [row names]`."""
