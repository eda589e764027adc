"""Measurements that stay on loopback and stop by themselves. See docs/performance.md."""
