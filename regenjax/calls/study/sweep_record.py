"""What `rj.sweep` returns. It is also the checkpoint."""

import itertools
import numbers
from typing import Any, NamedTuple

import numpy as np

from regenjax.basics import valid
from regenjax.basics.display import Summary, number
from regenjax.basics.extras import Rows, to_frame
from regenjax.calls.study.checkpoint import Checkpoint
from regenjax.calls.study.outcome import SINGLE
from regenjax.calls.study.record import Study, main_quantity, progress_note, score_rows
from regenjax.checks.warning import WarningText, warning
from regenjax.io.store import archive, export

FORMAT_VERSION = 1
Key = Any
"""What a user calls one of the models: a number, a text, or a tuple of keys."""


def plain_key(key: object) -> Key:
    """Return a model's key in a form that a file can hold, or raise a `ValueError`."""
    if isinstance(key, tuple | list):
        return tuple(map(plain_key, key))
    if not isinstance(key, str | numbers.Real) or key != key:
        raise ValueError(
            f"A model's key must be a number, a text or a tuple of those, not {key!r}."
        )
    return key.item() if isinstance(key, np.generic) else key


class Sweep(Summary):
    """The findings of a study for each model and each number of cycles.

    Attributes:
        models: the keys of the models.
        cycles: the numbers of cycles.
        studies: each `Study`, by its model's key and its cycles. A checkpoint may lack some.
        warnings: those of the studies, each saying which it is of.
    """

    def __init__(self, models: list[Key], cycles: list[int], multiples: list[float] | None) -> None:
        self.models = models
        self.cycles = cycles
        self._multiples = multiples
        self.studies: dict[tuple[Key, int], Study] = {}

    def _places(self) -> list[tuple[Key, int]]:
        """Return the model's key and the cycles of every study, in the order of a file."""
        return list(itertools.product(self.models, self.cycles))

    @property
    def warnings(self) -> list[WarningText]:
        """The warnings of the studies, each saying which it is of."""
        return [
            warning(f"For {key!r} at {cycles:,} cycles: {text}", text.kind)
            for (key, cycles), study in self.studies.items()
            for text in study.warnings
        ]

    def to_frame(self) -> Any:
        """Return the studies' data frames in one, with the columns `model` and `cycles` added.

        If the times were in means, `at_in_means` has them as they were given.
        """
        return to_frame(sweep_rows(self))

    def to_csv(self, path: archive.PathLike) -> None:
        """Write the rows of `to_frame`."""
        export.write_csv(path, sweep_rows(self) or [{"replications": 0}])

    def save(self, path: archive.PathLike) -> None:
        """Write the sweep. The file serves as a checkpoint too, from which it can be extended."""
        headers = []
        arrays: dict[str, np.ndarray] = {}
        for index, place in enumerate(self._places()):
            study = self.studies.get(place)
            headers.append(None if study is None else study._header)
            if study is not None:
                arrays |= {f"{index}.{name}": array for name, array in study._arrays.items()}
        header = {
            "models": self.models,
            "cycles": self.cycles,
            "multiples": self._multiples,
            "studies": headers,
        }
        archive.save(path, "sweep", FORMAT_VERSION, header, arrays)

    @classmethod
    def _unpack(cls, content: bytes, path: archive.PathLike) -> "Sweep":
        def build(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Sweep:
            models = [plain_key(key) for key in header["models"]]
            sweep = cls(models, header["cycles"], header["multiples"])
            studies = zip(sweep._places(), header["studies"], strict=True)
            for index, (place, own_header) in enumerate(studies):
                if own_header:
                    prefix = f"{index}."
                    own_arrays = {
                        name.removeprefix(prefix): array
                        for name, array in arrays.items()
                        if name.startswith(prefix)
                    }
                    sweep.studies[place] = Study(own_header, own_arrays)
            return sweep

        return archive.unpack(content, path, "sweep", FORMAT_VERSION, build)

    @classmethod
    def load(cls, path: archive.PathLike) -> "Sweep":
        """Return a saved sweep, or the one in a checkpoint."""
        return cls._unpack(archive.read_bytes(path), path)

    def _resuming(self, content: bytes, file: Checkpoint) -> "Sweep":
        """Return the sweep in a checkpoint, which must have this one's models, cycles and times."""
        assert file.path is not None
        stored = self._unpack(content, file.path)
        differs = {
            "models": stored.models != self.models,
            "cycles": stored.cycles != self.cycles,
            "times": stored._multiples != self._multiples,
        }
        for name, is_different in differs.items():
            if is_different:
                raise file.refuse(f"is of another sweep: its {name} differ")
        return stored

    def _summary(self) -> tuple[str, list[list[str]], list[WarningText]]:
        methods = list(dict.fromkeys(x for study in self.studies.values() for x in study.methods))
        rows = [["model", "cycles", *methods]]
        what = "mean"
        for (key, cycles), study in self.studies.items():
            quantity = main_quantity(study)
            scores = getattr(study, quantity)
            what = "cdf at the last time" if quantity == "cdf" else quantity
            with np.errstate(all="ignore"):
                errors = [
                    np.ravel(scores.mse.get(x, np.nan) ** 0.5 / scores.truth)[-1] for x in methods
                ]
            rows.append([str(key), f"{cycles:,}", *(number(x, 3) for x in errors)])
        title = f"Sweep of {len(self.models)} model(s){unfinished_note(self)}\n"
        title += f"Root MSE of the {what}, over its true value; to_frame() has all"
        return title, rows, self.warnings


def unfinished_note(sweep: Sweep) -> str:
    """Return words that say how many studies are done, or an empty text if all are."""
    done = sum(not progress_note(x) for x in sweep.studies.values())
    total = len(sweep._places())
    return f" (unfinished: {done} of {total} studies are done)" if done < total else ""


def sweep_rows(sweep: Sweep) -> Rows:
    """Return a row for each study, quantity, method and time or probability."""
    rows = []
    for (key, cycles), study in sweep.studies.items():
        multiples = dict(zip(study.times.tolist(), sweep._multiples or (), strict=False))
        for row in score_rows(study):
            if sweep._multiples is not None:
                row["at_in_means"] = multiples[row["at"]] if row["quantity"] == "cdf" else np.nan
            rows.append({"model": key, "cycles": cycles} | row)
    return rows


class Question(NamedTuple):
    """A sweep's scores for one quantity, at one time or probability."""

    rows: Rows
    quantity: str
    where: str
    """Words for its argument, such as " at 2 means". It is empty if there is none."""


def rows_about(sweep: Sweep, quantity: str | None, at: float | None) -> Question:
    """Return the rows for one question: by default the main quantity, at its last argument."""
    rows = sweep_rows(sweep)
    quantities = list(dict.fromkeys(row["quantity"] for row in rows))
    default = next((x for x in ("cdf", "unavailability") if x in quantities), "mean")
    quantity = valid.choice("quantity", quantity or default, quantities)
    rows = [row for row in rows if row["quantity"] == quantity]
    if quantity in SINGLE:
        return Question(rows, quantity, "")
    column = "at_in_means" if quantity == "cdf" and sweep._multiples is not None else "at"
    at = rows[-1][column] if at is None else at
    asked = {row[column] for row in rows}
    if at not in asked:
        raise ValueError(f"The sweep has no {quantity} at {at:g}. Choose from {sorted(asked)}.")
    words = f" at {at:g}" if column == "at" else f" at {at:g} means"
    return Question([row for row in rows if row[column] == at], quantity, words)
