"""The one session engine that all dialects share. It knows a link and a clock, but no sockets."""
