"""What the code that follows a jaxpr has in common."""

from typing import Any

from regenjax.basics.jax_internals import JaxprEqn


def bind(eqn: JaxprEqn, *arguments: Any) -> list[Any]:
    """The results of a jaxpr's equation."""
    with eqn.ctx.manager:
        results = eqn.primitive.bind(*arguments, **eqn.primitive.get_bind_params(eqn.params))
    return results if eqn.primitive.multiple_results else [results]
