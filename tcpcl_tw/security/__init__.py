"""TLS contexts, the checks of identity, and the issuing of certificates."""
