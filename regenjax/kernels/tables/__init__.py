"""Kernels that read a jump model's moves from tables, and ask the model nothing as they run.

| Table | Serves | Built in | Run in |
|---|---|---|---|
| Of paths | A listed model | `path_table`, `paths` | `path_kernel`, `path_numpy` |
| Partial | The frequent states of any other | `partial_table`, `frequent_states` | `partial_kernel` |
| Of cycles | Studies of a listed model | `cycle_table`, `erlang` | `cycle_draws` |
| Of moves | Traced rates or samplers | `move_table`, `layout` | `move_kernel` |

The first three all take paths from a `PathTable`, by the functions in `follow`.
"""
