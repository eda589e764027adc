"""The tcpcl command."""
