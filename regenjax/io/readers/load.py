"""`rj.load`: from a file to a model."""

import dataclasses
import os
from collections.abc import Iterable, Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from regenjax.basics import valid
from regenjax.io.readers.drn import read_drn
from regenjax.io.readers.edge_list import read_edge_list
from regenjax.io.readers.formats import Format, detect
from regenjax.io.readers.galileo import read_galileo
from regenjax.io.readers.graph import Graph
from regenjax.io.readers.lab import read_labels
from regenjax.io.readers.matrix_market import read_matrix_market
from regenjax.io.readers.options import Options, time_kind
from regenjax.io.readers.square import read_arrays, read_square
from regenjax.io.readers.toml_model import parse_model
from regenjax.io.readers.tra import read_transitions
from regenjax.io.text.lines import Cursor, blaming_encoding, naming
from regenjax.io.text.source import Source, as_path, read_source
from regenjax.io.text.unpack import unpack

EXAMPLE = "example:"


def example_path(name: str) -> Path:
    """The file of an example that comes with the package."""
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

    Raises:
        ValueError: if the file is faulty, ambiguous or past a limit, or if an option does not
            apply to it or contradicts it.

    >>> load("example:mirror", target="rebuilding,lost")
    Chain(4 states, 5 transitions, continuous time, from state 'both up' to a target of 2 states)
    """
    time = None if time is None else time_kind(time)
    options = Options(
        target, time, labels, start, constants, encoding, avoid, listed, rules, normalise or None
    )
    if isinstance(path, str) and path.startswith(EXAMPLE):
        file = example_path(path.removeprefix(EXAMPLE))
    else:
        file = as_path(path)
    with naming(os.fspath(path)):
        if graph := read_arrays(files := unpack(file)):
            options.refuse("a matrix", "labels", "constants", "encoding", "listed", "rules")
            return graph.chain(options)
        source = read_source(file, encoding, files)
        with blaming_encoding(source.text):
            return _model(source, options)


def _model(source: Source, options: Options) -> Any:
    text = source.text
    kind = detect(source.text, source.name)
    if kind is not Format.TRA:
        options.refuse(kind.value, "labels")
    if kind not in (Format.PRISM, Format.JANI, Format.GALILEO):
        options.refuse(kind.value, "constants")
    if kind not in (Format.PRISM, Format.JANI):
        options.refuse(kind.value, "listed")
    if kind is not Format.GALILEO:
        options.refuse(kind.value, "rules")
    if kind in (Format.PRISM, Format.JANI, Format.GALILEO):
        options.refuse(kind.value, "normalise")
    match kind:
        case Format.TOML:
            return parse_model(text, options)
        case Format.TRA:
            graph = _labelled(read_transitions(text), source, options)
        case Format.DRN:
            graph = read_drn(text)
        case Format.EDGE_LIST:
            graph = read_edge_list(text, options.time)
        case Format.SQUARE:
            graph = read_square(text)
        case Format.MATRIX_MARKET:
            graph = read_matrix_market(text)
        case Format.PRISM | Format.JANI:
            from regenjax.io.readers.languages.build import build_model  # lark takes time to import

            return build_model(text, options, jani=kind is Format.JANI)
        case Format.GALILEO:
            return read_galileo(text, options)
    return graph.chain(options)


def _labelled(graph: Graph, source: Source, options: Options) -> Graph:
    """Add the labels that the user names; or else, if it has none, those beside the file."""
    if options.labels is not None:
        path = as_path(options.labels, "labels")
        with naming(name := str(path)):
            text = read_source(path, options.encoding).text
    elif not graph.labels and (beside := source.labels_beside(options.encoding)):
        name, text = beside
    else:
        return graph
    with naming(name), blaming_encoding(text):
        return dataclasses.replace(graph, labels=read_labels(Cursor(text), graph.size))
