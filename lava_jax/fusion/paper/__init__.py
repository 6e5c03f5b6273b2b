"""The paper's pipeline, exact and soft, as small pure functions. `lava_jax.fusion` exports it."""
