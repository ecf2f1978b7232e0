"""The `ahom-jax` command."""
