"""What kind of device JAX runs on, for those who size batches by it."""

import jax


def on_accelerator() -> bool:
    """Say whether it is no CPU. Such a device needs large batches, and idles while the host works."""
    return jax.default_backend() != "cpu"
