"""The batched `lax.while_loop` kernels."""
