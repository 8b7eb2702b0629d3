"""Solving a fault tree with no repair, a module at a time.

`modules` finds the parts that are independent. Each that heeds order is a chain, which `states` lists
and `transient` solves. `diagram` combines them with the other events, and `times` reads the law off it.
"""
