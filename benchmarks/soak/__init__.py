"""Two daemons exchange bundles over a bad link while they are killed. None may be lost."""
