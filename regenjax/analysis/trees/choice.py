"""Which way a fault tree is solved."""

from regenjax.analysis.times import Times
from regenjax.analysis.trees.states import list_states
from regenjax.analysis.trees.times import by_modules, constant
from regenjax.analysis.trees.variables import as_chain
from regenjax.basics.budget import Budget
from regenjax.models.jump import JumpModel
from regenjax.models.shapes import require_jump_model
from regenjax.models.trees.moves import compile_tree
from regenjax.models.trees.parts import Parts, specification_of


def solved_or_chain(tree: Parts, budget: Budget) -> Times | JumpModel:
    """Return a tree's law, if that needs no chain of the whole tree; or else that chain, still to be
    solved.
    """
    given = specification_of(tree)
    structure = given.structure
    is_undone = any(event.res and event.phases > 1 for event in structure.events.values())
    if not is_undone and not structure.has_repair:
        return by_modules(given, budget)
    if given.laws or structure.of("periodic"):
        require_jump_model(tree)
    compiled = compile_tree(tree.top, tree.gates, tree.events, tree.rules)
    starts, _ = compiled.starts()
    if compiled.statuses(starts)[structure.top].all():
        return constant(True)
    if isinstance(tree, JumpModel):
        return tree
    listed = list_states(compiled, given.rates, lambda states: states, budget)
    down = compiled.statuses(listed.states)[structure.top]
    return as_chain(listed, down.copy()) if down.any() else constant(False)
