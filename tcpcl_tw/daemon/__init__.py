"""`twistd tcpcl`: an agent that keeps its bundles in a spool. It uses only the public contract."""
