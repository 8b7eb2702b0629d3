"""Kernels that read a jump model's moves from tables."""
