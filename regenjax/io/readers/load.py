"""`rj.load`: from a file to a model."""

import os
from collections.abc import Iterable, Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from regenjax.basics import valid
from regenjax.io.readers.formats import FORMATS, detect
from regenjax.io.readers.graph import Graph
from regenjax.io.readers.options import SPECIAL, Options, time_kind
from regenjax.io.text.lines import blaming_encoding, naming
from regenjax.io.text.source import Source, as_path, read_source
from regenjax.io.text.unpack import unpack
from regenjax.models.base import Model

EXAMPLE = "example:"


def example_path(name: str) -> Path:
    """Return the file of an example that comes with the package."""
    folder = Path(str(resources.files("regenjax") / "examples"))
    names = sorted(path.stem for path in folder.glob("*.toml"))
    return folder / f"{valid.choice('example', name, names)}.toml"


def load(
    path: str | os.PathLike[str],
    target: str | int | Iterable[str | int] | None = None,
    time: str | None = None,
    labels: str | os.PathLike[str] | None = None,
    *,
    start: str | int | Mapping[str | int, float] | None = None,
    avoid: str | int | Iterable[str | int] | None = None,
    constants: str | Mapping[str, Any] | None = None,
    encoding: str | None = None,
    listed: bool | None = None,
    rules: str | Mapping[str, Any] | None = None,
    normalise: bool = False,
) -> Any:
    """Read a model from a file, plain or compressed, whose format is told from its content.

    The formats are TOML models, the `.tra` and `.lab` files of PRISM and Storm, DRN, CSV and TSV
    edge lists, square matrices (as text, `.npy`, `.npz` or `.mat`),
    Matrix Market, the PRISM language, JANI, and Galileo fault trees.

    Args:
        path: the file. `"example:hrms"` and the like name the shipped examples.
        target: a label or a state, a list of them, or `"a,b"`; `"!up"` is a complement. In the
            PRISM language and JANI it may be an expression. By default, what is called `target`.
            Matrix Market states count from 1, and those of PRISM and Storm from 0.
        time: `"continuous"` or `"discrete"`, for a file that does not say.
        labels: the label file of a `.tra` file, if not the `.lab` file beside it.
        start: the state at time 0. By default the one labelled `init`, or else the first.
            A dict gives each state's chance.
        avoid: states that end the run with no hit, named as the target is.
        constants: for the PRISM language, JANI and a tree's `param`s, as `{"N": 2}` or `"N=2,p=0.7"`.
        encoding: of a file that is not UTF-8 and has no byte-order mark, such as `"cp1252"`.
        listed: for the PRISM language and JANI. `False` gives the compiled model, whose parameters
            are its real constants, and `True` a `Chain`. By default a `Chain`, if the states are few
            enough to solve.
        rules: for a fault tree, choices where the dialects differ, as `{"dorm": 0}` or `"dorm=0"`.
        normalise: in discrete time, whether to divide each row by its sum, as counts need.

    Returns:
        The model, whose class depends on the file: the one that a TOML file names, a `FaultTree`
        for a Galileo file, and otherwise a `Chain`, or the compiled model as `listed` says.

    Raises:
        ValueError: if the file is faulty, ambiguous or past a limit, or if an option does not
            apply to it or contradicts it.

    >>> load("example:mirror", target="rebuilding,lost")
    Chain(4 states, 5 transitions, continuous time, from state 'both up' to a target of 2 states)
    """
    options = Options(
        target=target,
        time=None if time is None else time_kind(time),
        labels=labels,
        start=start,
        constants=constants,
        encoding=encoding,
        avoid=avoid,
        listed=listed,
        rules=rules,
        normalise=normalise or None,
    )
    if isinstance(path, str) and path.startswith(EXAMPLE):
        file = example_path(path.removeprefix(EXAMPLE))
    else:
        file = as_path(path)
    with naming(os.fspath(path)):
        contents = unpack(file)
        model = _read_binary(contents, options)
        if model is not None:
            return model
        source = read_source(file, encoding, contents)
        with blaming_encoding(source.text):
            return _read_text(source, options)


def _read_binary(contents: dict[str, bytes], options: Options) -> Model | None:
    """Return the model in the unpacked files, or None if they are in no binary format."""
    for candidate in FORMATS:
        if candidate.read_binary is not None:
            model = candidate.read_binary(contents, options)
            if model is not None:
                return model
    return None


def _read_text(source: Source, options: Options) -> Model:
    """Return the model in a text file, having refused any option that its format does not take."""
    file_format = detect(source)
    inapplicable = [name for name in SPECIAL if name not in file_format.takes]
    options.refuse(file_format.name, *inapplicable)
    found = file_format.read(source, options)
    if isinstance(found, Graph):
        return found.chain(options)
    return found
