"""Bundles for the tools: writes BPv7, and reads BPv7 and BPv6. What carries them needs none."""
