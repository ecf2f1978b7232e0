"""Code that reads jaxprs, and so depends on the version of JAX."""
