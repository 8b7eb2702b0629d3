"""What an exact and an estimated law share: inversion, roots, the SciPy law and the report."""
