"""The daemon as an external convergence layer of hardy."""
