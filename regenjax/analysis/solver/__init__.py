"""Solving a listed chain, to full relative accuracy."""
