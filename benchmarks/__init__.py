"""Speed and memory of xda beside its peers. Run `python -m benchmarks --help`."""
