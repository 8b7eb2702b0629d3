"""Finding the states that a jump model can reach.

`neighbours` asks a model for the moves of a batch of states. `breadth_first` uses it to list every
state, and a `region` to hold some of them, known by their `hashes`. Which states join a region is
up to its user: `analysis.exploration` takes those that matter to a hit, and
`kernels.tables.frequent_states` those that cycles visit most.
"""
