"""Masked metrics in JAX."""
