"""`rj.load_cycles`: cycles that another simulator recorded, from CSV or TSV."""

import difflib
import os
from typing import NamedTuple

import numpy as np

from regenjax.estimators.cycles import Cycles
from regenjax.io.readers.options import time_kind
from regenjax.io.text.cells import NumberReader
from regenjax.io.text.lines import at_line, blaming_encoding, naming, shown
from regenjax.io.text.source import as_path, read_source
from regenjax.io.text.table import HEADER_LINES, Batch, Table, find_table, heading

_HEADINGS = {
    "length": ("length", "lengths", "cyclelength"),
    "hit": ("hit", "hits"),
    "weight": ("weight", "weights", "likelihoodratio"),
    "log_weight": ("logweight", "logweights", "lnweight", "weightlog", "loglikelihoodratio"),
}
_EXAMPLE = "length,hit or length,hit,weight or length,hit,log_weight"
_HITS = ("true", "t", "yes", "y", "wahr", "vrai", "verdadero", "vero")
_MISSES = ("false", "f", "no", "n", "falsch", "faux", "falso")
_TRUTHS = dict.fromkeys(_HITS, "1") | dict.fromkeys(_MISSES, "0")


class _Columns(NamedTuple):
    """The cycles in one batch of rows."""

    length: np.ndarray
    hit: np.ndarray
    log_weight: np.ndarray


def load_cycles(
    path: str | os.PathLike[str], *, time: str = "continuous", encoding: str | None = None
) -> Cycles:
    """Read independent cycles from a CSV or TSV file, with one row a cycle.

    The columns are `length`, `hit`, and for importance sampling either `weight`, the likelihood
    ratio, or `log_weight`, its natural logarithm. Other columns are passed over.

    Args:
        path: the file, plain or compressed.
        time: `"discrete"` if the lengths count steps.
        encoding: of a file that is not UTF-8 and has no byte-order mark, such as `"cp1252"`.

    Returns:
        The cycles, as the functions of `rj.estimators` take them.

    Raises:
        ValueError: naming the line and the cause, if the file cannot be read in just one way.
    """
    discrete = time_kind(time) == "discrete"
    file = as_path(path)
    with naming(file):
        text = read_source(file, encoding).text
        with blaming_encoding(text):
            table = _table(text)
            numbers = NumberReader(table.separator)
            parts = [_cycles(batch, numbers, discrete) for batch in table.batches()]
            numbers.finish()
        return Cycles(
            length=np.concatenate([part.length for part in parts]),
            hit=np.concatenate([part.hit for part in parts]),
            log_weight=np.concatenate([part.log_weight for part in parts]),
            discrete=discrete,
        )


def _table(text: str) -> Table:
    table = find_table(text, _HEADINGS)
    if table is None:
        raise ValueError(
            f"There is no header in the first {HEADER_LINES} lines. Put {_EXAMPLE} above the rows."
        )
    table.require(("length", "hit"), _EXAMPLE)
    if len(table.columns) == len(_HEADINGS):
        raise at_line(table.line, "There is both a weight and a log_weight. Remove one column.")
    if len(table.columns) == 2:  # To pass over misspelt weights would give wrong estimates.
        for cell in table.header:
            word = heading(cell)
            near = difflib.get_close_matches(word, ("weight", "logweight"), cutoff=0.75)
            if near or "weight" in word or "likelihood" in word or word in ("w", "logw", "lr"):
                raise at_line(
                    table.line,
                    f"The column {shown(cell)} may hold weights. If it does, head it weight or "
                    "log_weight; if not, give it a different name.",
                )
    return table


def _cycles(batch: Batch, numbers: NumberReader, discrete: bool) -> _Columns:
    length = numbers.read(batch, "length")
    if discrete:
        _require(batch, "length", (length >= 1) & (length % 1 == 0), "a whole number from 1")
    _require(batch, "length", length >= 0, "zero or positive")
    return _Columns(length, _hits(batch), _log_weights(batch, numbers))


def _hits(batch: Batch) -> np.ndarray:
    cells = batch.cells["hit"]
    meanings = {cell: _truth(cell) for cell in set(cells)}
    hits = np.fromiter(map(meanings.__getitem__, cells), float, len(cells))
    _require(batch, "hit", (hits == 0) | (hits == 1), "1 or 0, true or false, or yes or no")
    return hits == 1


def _truth(cell: str) -> float:
    """Return 1 for a word that means yes, 0 for no, a number as it is, and NaN for anything else."""
    word = cell.strip().lower()
    try:
        return float(_TRUTHS.get(word, word.replace(",", ".")))
    except ValueError:
        return np.nan


def _log_weights(batch: Batch, numbers: NumberReader) -> np.ndarray:
    if "weight" in batch.cells:
        weight = numbers.read(batch, "weight")
        _require(batch, "weight", weight >= 0, "zero or positive (logarithms go in log_weight)")
        with np.errstate(divide="ignore"):
            return np.log(weight)
    if "log_weight" not in batch.cells:
        return np.zeros(len(batch.lines))
    cells = batch.cells["log_weight"]
    weightless = [cell.strip().lower() in ("-inf", "-infinity") for cell in cells]
    finite = ["0" if none else cell for none, cell in zip(weightless, cells, strict=True)]
    values = numbers.read(Batch(batch.lines, {"log_weight": finite}), "log_weight")
    return np.where(weightless, -np.inf, values)


def _require(batch: Batch, role: str, right: np.ndarray, rule: str) -> None:
    if not right.all():
        row = right.argmin()
        cell = shown(batch.cells[role][row])
        raise at_line(batch.lines[row], f"The {role} is {cell}. It must be {rule}.")
