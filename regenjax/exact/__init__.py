"""Finite chains without simulation, in SciPy."""
