"""Compiling code that was written for one chain to run in many lanes, as `vmap` does but faster.

`vmap` puts the lanes first and builds every array that the code names. A step of a large model
names matrices of moves by coordinates, and uses one row or one sum of each. Here the lanes come
last, where they fill the vector registers, and an array is only a rule for reading its entries.
So the entries that nothing reads are never worked out, and a matrix is summed without being built.

`graph` traces the code, `rules` says how to read each operation, and `reader` follows the rules.
Any operation that has no rule, or that `jax_internals.is_understood` refuses, goes through `vmap`.
"""
