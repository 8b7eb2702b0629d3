"""Choosing the values to keep in memory, so that XLA does not compute them again for each use.

XLA fuses one loop for each result, and copies into it every cheap operation that leads there. A
long chain of cheap operations is not cheap, and its copies take minutes to compile.
"""

import collections

from regenjax.kernels.lanewise.graph import Node
from regenjax.kernels.lanewise.rules import REARRANGING, RULES

REPEATED = 12
"""A value that is used twice is stored if it takes more operations than this."""
SLOW = dict.fromkeys(("apply", "exp", "expm1", "log", "log1p", "pow", "erf_inv", "tanh"), 25)
SLOW |= dict.fromkeys(("div", "sqrt", "rsqrt", "gather", "dynamic_slice"), 8)


def in_order(results: list[Node]) -> list[Node]:
    """The varying nodes that the results need, each after its inputs."""
    order = []
    seen = set()
    stack = [(node, False) for node in results]
    while stack:
        node, ready = stack.pop()
        if ready:
            order.append(node)
        elif node not in seen and node.op != "fixed":
            seen.add(node)
            stack += [(node, True), *((x, False) for x in node.inputs)]
    return order


def worth_storing(results: list[Node]) -> set[Node]:
    """The nodes whose entries are costly, and are read more than once."""
    order = in_order(results)
    uses = collections.Counter(results)
    for node in reversed(order):
        for source in set(node.inputs):
            again = node.op in REARRANGING and uses[node] > 1
            uses[source] += 2 if again or _repeats(node, source) else 1
    chosen: set[Node] = set()
    pending: dict[Node, dict[Node, int]] = {}
    for node in order:
        costs = {k: v for source in node.inputs for k, v in pending.get(source, {}).items()}
        if node.op not in REARRANGING:
            terms = max(node.inputs[0].size // max(node.size, 1), 1) if node.inputs else 1
            if node.op.startswith(("reduce", "arg", "dot")):
                costs = {k: v * terms for k, v in costs.items()}
            costs[node] = SLOW.get(node.op, terms)
            if uses[node] > 1 and sum(costs.values()) > REPEATED:
                chosen.add(node)
        pending[node] = {} if node in chosen or node.op not in RULES else costs
    return chosen


def _repeats(node: Node, source: Node) -> bool:
    """Whether several entries of a node are made from one of its source."""
    if node.op in ("concatenate", "stack"):
        return False
    picks = node.op in ("gather", "dynamic_slice") and source is not node.inputs[0]
    costly = node.op in ("cumsum", "dot_general", "log", "log1p", "pow")
    return picks or source.size < node.size or costly
