"""`tcpcl daemon` and `twistd tcpcl`: a node that moves bundles through the public contract."""
