"""The agent that joins sessions to the spool."""
