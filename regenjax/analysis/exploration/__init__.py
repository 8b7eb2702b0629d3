"""Exploring a jump model that cannot be listed: growing a region of states, and solving on it."""
