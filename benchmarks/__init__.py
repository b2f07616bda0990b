"""Every speed and memory figure in the manual: `python -m benchmarks`."""
