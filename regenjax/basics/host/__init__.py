"""Running traced JAX code in NumPy, which for a small job is quicker than compiling it.

XLA takes about a millisecond to compile an operation, and NumPy about a microsecond to run one on a
small array. So a function that is called a few times, on a few thousand numbers, is done long
before it would have compiled.

`interpreter` follows a jaxpr, `rules` has the operations on whole arrays, `indexing` those that pick
entries, and `keys` the random numbers. Results are XLA's up to rounding.
Code with any other operation is compiled.
"""
