"""`rj.solve`, and the law that it gives."""
