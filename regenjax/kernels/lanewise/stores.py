"""Choosing the values to keep in memory, so that XLA does not compute them again for each use.

XLA fuses one loop for each result, and copies into it every cheap operation that leads there. A
long chain of cheap operations is not cheap, and its copies take minutes to compile.
"""

import collections
from typing import NamedTuple

from regenjax.kernels.lanewise.graph import Node
from regenjax.kernels.lanewise.rules import REARRANGING, RULES

REPEATED = 12
"""A value that is used twice is stored if an entry costs more additions than this.

It is a judgement. `bench/steps.py` shows what a change does.
"""
SLOW = {
    **dict.fromkeys(("apply", "exp", "expm1", "log", "log1p", "pow", "erf_inv", "tanh"), 25),
    **dict.fromkeys(("div", "sqrt", "rsqrt", "gather", "dynamic_slice"), 8),
}
"""What one entry of each slow operation costs, in additions. These are rough figures."""


class _Visit(NamedTuple):
    node: Node
    inputs_done: bool


def in_order(results: list[Node]) -> list[Node]:
    """Return the varying nodes that the results need, each after its inputs."""
    order = []
    seen = set()
    stack = [_Visit(node, inputs_done=False) for node in results]
    while stack:
        node, inputs_done = stack.pop()
        if inputs_done:
            order.append(node)
        elif node not in seen and node.op != "fixed":
            seen.add(node)
            stack.append(_Visit(node, inputs_done=True))
            stack.extend(_Visit(x, inputs_done=False) for x in node.inputs)
    return order


def worth_storing(results: list[Node]) -> set[Node]:
    """Return the nodes whose entries are costly, and are read more than once."""
    order = in_order(results)
    uses = _count_uses(results, order)
    chosen: set[Node] = set()
    # For each node, the cost of every operation that a reader of one entry would have to repeat.
    unstored: dict[Node, dict[Node, int]] = {}
    for node in order:
        costs: dict[Node, int] = {}
        for source in node.inputs:
            costs.update(unstored.get(source, {}))
        if node.op not in REARRANGING:
            terms = _terms_per_entry(node)
            if _is_reduction(node):
                costs = {earlier: cost * terms for earlier, cost in costs.items()}
            costs[node] = SLOW.get(node.op, terms)
            if uses[node] > 1 and sum(costs.values()) > REPEATED:
                chosen.add(node)
        if node not in chosen and node.op in RULES:
            unstored[node] = costs
    return chosen


def _count_uses(results: list[Node], order: list[Node]) -> collections.Counter[Node]:
    """Count how often an entry of each node is read. All that matters is whether that is over once."""
    uses = collections.Counter(results)
    for node in reversed(order):
        passes_on_many = node.op in REARRANGING and uses[node] > 1
        for source in set(node.inputs):
            uses[source] += 2 if passes_on_many or _repeats(node, source) else 1
    return uses


def _terms_per_entry(node: Node) -> int:
    if not node.inputs:
        return 1
    return max(node.inputs[0].size // max(node.size, 1), 1)


def _is_reduction(node: Node) -> bool:
    return node.eqn is not None and node.eqn.primitive.name.startswith(("reduce", "arg", "dot"))


def _repeats(node: Node, source: Node) -> bool:
    """Return whether a node reads an entry of its source several times."""
    if node.op in ("concatenate", "stack"):
        return False
    is_index = node.op in ("gather", "dynamic_slice") and source is not node.inputs[0]
    is_broadcast = source.size < node.size
    return is_index or is_broadcast or node.op in ("cumsum", "dot_general", "log", "log1p", "pow")
