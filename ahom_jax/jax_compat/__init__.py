"""All that reads a jaxpr or uses one of JAX's extension points, which promise no stability.

tests/jax_compat has a test for each assumption, so a JAX that breaks one fails there.
"""
