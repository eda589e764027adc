"""The files of a spool. Nothing here knows a session.

A bundle comes in through a `sink`, which belongs to an `intake`. Its `inflow` checks it against the
`receipts`, may go on from one of the `partials`, and holds its octets. A `commit` makes it durable.

A file goes out of an `outbox`. `discovery` finds it, it waits in the `queue` or the `backlog`, and
`files` opens and removes it. Its key comes from `keys`.
"""
