"""Octets to messages and back, a module for each dialect. Nothing here does I/O."""
