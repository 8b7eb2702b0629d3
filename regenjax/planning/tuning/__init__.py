"""Gradients with respect to samplers and models, and optimising samplers with optax."""
