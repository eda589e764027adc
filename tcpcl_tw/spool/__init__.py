"""The files of a spool. Nothing here knows a session."""
