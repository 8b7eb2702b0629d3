"""Exploring a jump model that cannot be listed: growing a region of states, and solving on it.

`explore` runs the rounds. In each, `solved` solves the region as a chain of its own, `beyond`
measures what it lacks, and `growth` adds states.
"""
