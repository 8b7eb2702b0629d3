"""Replications over seeds, devices and hosts, with checkpoints."""
