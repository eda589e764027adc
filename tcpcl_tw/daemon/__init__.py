"""`twistd tcpcl`: an agent with a spool, which moves bundles through the public contract."""
