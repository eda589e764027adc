"""The daemon as an external convergence layer of dtn7-rs."""
