"""Speed against peers, measured in one run with the answers checked. `python -m benchmarks --help`."""
