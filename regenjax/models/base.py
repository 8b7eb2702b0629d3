"""What the models of both levels share."""

from typing import Any

import jax
import numpy as np

from regenjax._extras import to_frame
from regenjax._pytree import Node


class Model(Node):
    """A process with a target."""

    def to_frame(self) -> Any:
        """A pandas data frame of the fields that are not static, with a row for each number."""
        return to_frame(
            [
                {"parameter": label, "value": x}
                for name, leaf in named_leaves(self).items()
                for label, x in zip(entry_labels(name, leaf), leaf.ravel().tolist(), strict=True)
            ]
        )


def named_leaves(model: Model) -> dict[str, np.ndarray]:
    """The fields that are not static, by paths such as `service.rate`."""
    return {
        jax.tree_util.keystr(path).lstrip("."): np.asarray(leaf)
        for path, leaf in jax.tree.leaves_with_path(model)
    }


def entry_labels(name: str, leaf: np.ndarray) -> list[str]:
    """A label for each number in a field, such as `failure_rate[1]`."""
    return [name + (str(list(index)) if index else "") for index in np.ndindex(leaf.shape)]
