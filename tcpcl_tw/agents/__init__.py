"""What the daemon's sessions are joined to."""
