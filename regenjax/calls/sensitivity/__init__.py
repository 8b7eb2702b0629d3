"""`rj.sensitivity`: derivatives by a model's parameters."""
