"""The agent that joins sessions to the spool.

Each session has a `receiver` and, if it may collect an outbox, a `sender`. Each outbox has a
`dispatcher`, which shares its files among the senders and has a `passthrough` for a gateway.
"""
