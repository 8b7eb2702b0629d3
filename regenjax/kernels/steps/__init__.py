"""Kernels that run a model's own code, one step at a time."""
