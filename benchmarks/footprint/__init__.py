"""What a daemon's memory and processor time come to: `python -m benchmarks.footprint`."""
