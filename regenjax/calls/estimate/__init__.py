"""`rj.estimate`, and the `Result` that it gives."""
