"""What `rj.study` returns. It is also the checkpoint."""

import functools
import itertools
import platform
from typing import Any

import jax
import numpy as np

from regenjax.basics.display import Summary, number
from regenjax.basics.extras import Rows, to_frame
from regenjax.basics.laws.report import INTERVAL
from regenjax.calls.study.moments import Moments
from regenjax.calls.study.outcome import QUANTITIES, SINGLE, Outcome, columns
from regenjax.calls.study.scores import METRICS, Scores, series
from regenjax.checks.every import warnings_about
from regenjax.checks.gaps import Replications
from regenjax.checks.warning import WarningText, restored
from regenjax.estimators.sample import OK
from regenjax.io.store import archive, export

FORMAT_VERSION = 1
REASONS = {
    1: "no weighted cycle hit",
    2: "a cycle was capped",
    3: "the estimate was not finite",
    4: "the bootstrap was too slow",
    5: "a cycle was far longer than any in the pilot run",
    6: "the call raised an EstimationError",
}


def environment() -> dict[str, str]:
    """What a seed's draws depend on, since a change in rounding can reorder a table's equal paths."""
    return archive.versions() | {"device": f"{platform.machine()} {jax.devices()[0].device_kind}"}


class Study(Summary):
    """The findings of many independent replications.

    Attributes:
        cdf, mean, quantile, cte, unavailability: the `Scores` of each quantity. One that was not
            asked for has no methods.
        bias, variance, mse, coverage: those of `cdf`; for each method, an array over `times`.
        failures: for each method, how many replications gave no estimate, by reason. They are
            left out of its scores.
        warnings: reasons not to trust it, in plain words.
        replications: how many were run.
        seconds: how long they took, compilation included.
        settings: the model, sampler, seed and other options, as plain data.
    """

    def __init__(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        self._header = header
        self._arrays = arrays
        self.settings: dict[str, Any] = header["settings"]
        self.replications: int = header["replications"]
        self.seconds: float = header["seconds"]
        self.methods: list[str] = self.settings["methods"]
        self.times = np.array(self.settings["times"])
        self.quantiles = np.array(self.settings["quantiles"])
        self._moments = Moments(*(arrays[name] for name in Moments._fields))
        self._spans = columns(
            len(self.times), len(self.quantiles), bool(self.settings.get("unavailability"))
        )

    @classmethod
    def _empty(
        cls, settings: dict[str, Any], notes: list[WarningText], truth: np.ndarray
    ) -> "Study":
        count = len(settings["methods"])
        zeros = np.zeros((3, count * (count + 1) // 2, len(truth)))
        header = {"settings": settings, "notes": notes, "replications": 0, "seconds": 0.0}
        header |= {"environment": environment(), "kinds": [x.kind for x in notes]}
        statuses = np.zeros((count, 1 + len(REASONS)), int)
        arrays = dict.fromkeys(Moments._fields, zeros) | {"truth": truth, "statuses": statuses}
        return cls(header, arrays)

    def _after(self, outcome: Outcome, seconds: float) -> "Study":
        """The study with more replications. This one stays as it is, so Ctrl-C cannot tear it."""
        with np.errstate(over="ignore", invalid="ignore"):
            arrays = self._moments.merge(series(outcome, self._arrays["truth"]))._asdict()
        codes = np.arange(1 + len(REASONS))
        counted = (outcome.status[..., None] == codes).sum(axis=0)
        so_far = self._arrays["statuses"]  # an older file knows fewer reasons
        arrays["statuses"] = np.pad(so_far, ((0, 0), (0, len(codes) - so_far.shape[1]))) + counted
        arrays["first"] = self._arrays.get("first", outcome.value[0])
        progress = {
            "replications": self.replications + len(outcome.value),
            "seconds": self.seconds + seconds,
        }
        return Study(self._header | progress, self._arrays | arrays)

    def _continued_here(self, first: np.ndarray) -> "Study":
        """The same study, noting what replication 0 gives in this environment."""
        return Study(self._header | {"environment": environment()}, self._arrays | {"first": first})

    def _aiming_at(self, replications: int) -> "Study":
        return Study(self._header | {"wanted": replications}, self._arrays)

    def _noting(self, more: list[WarningText]) -> "Study":
        """The same study, with any of these warnings that it lacks."""
        notes = list(
            dict.fromkeys(restored(self._header["notes"], self._header.get("kinds")) + more)
        )
        return Study(
            self._header | {"notes": notes, "kinds": [x.kind for x in notes]}, self._arrays
        )

    def _scores(self, quantity: str) -> Scores:
        span: slice | int = self._spans[quantity]
        at: np.ndarray | None = self.times if quantity == "cdf" else self.quantiles
        if quantity in SINGLE:
            places = range(len(self._arrays["truth"]))[self._spans[quantity]]
            span = places[0] if places else span
            at = None
        moments = Moments(*(x[..., span] for x in self._moments))
        return Scores(self.methods, at, self._arrays["truth"][span], moments)

    cdf = functools.cached_property(lambda self: self._scores("cdf"))
    mean = functools.cached_property(lambda self: self._scores("mean"))
    quantile = functools.cached_property(lambda self: self._scores("quantile"))
    cte = functools.cached_property(lambda self: self._scores("cte"))
    unavailability = functools.cached_property(lambda self: self._scores("unavailability"))
    bias = property(lambda self: self.cdf.bias)
    variance = property(lambda self: self.cdf.variance)
    mse = property(lambda self: self.cdf.mse)
    coverage = property(lambda self: self.cdf.coverage)

    @property
    def failures(self) -> dict[str, dict[str, int]]:
        return {
            method: {REASONS[code]: int(n) for code, n in enumerate(counts) if n and code != OK}
            for method, counts in zip(self.methods, self._arrays["statuses"], strict=True)
        }

    @property
    def warnings(self) -> list[WarningText]:
        failed = warnings_about(Replications(self.replications, self.failures))
        return restored(self._header["notes"], self._header.get("kinds")) + failed

    def to_frame(self) -> Any:
        """A pandas data frame, with a row for each quantity, method and time or probability."""
        return to_frame(score_rows(self))

    def to_csv(self, path: archive.PathLike) -> None:
        """Write the rows of `to_frame`."""
        export.write_csv(path, score_rows(self) or [{"replications": self.replications}])

    @classmethod
    def _unpack(cls, content: bytes, path: archive.PathLike) -> "Study":
        return archive.unpack(content, path, "study", FORMAT_VERSION, cls)

    def save(self, path: archive.PathLike) -> None:
        """Write the study. The file serves as a checkpoint too, from which it can be extended."""
        archive.save(path, "study", FORMAT_VERSION, self._header, self._arrays)

    @classmethod
    def load(cls, path: archive.PathLike) -> "Study":
        """Read a saved study, or a checkpoint."""
        return cls._unpack(archive.read_bytes(path), path)

    def _summary(self) -> tuple[str, list[list[str]], list[WarningText]]:
        quantity = main_quantity(self)
        scores = getattr(self, quantity)
        order = np.argsort(self.times) if len(self.times) else [0]
        places = list(dict.fromkeys([order[0], order[len(order) // 2], order[-1]]))
        rows = [["method", "t", "truth", "bias", "std. error", "MSE", "coverage"]]
        for at, method in itertools.product(places, scores.bias):
            bias = scores.interval("bias", method)
            covered = scores.coverage.get(method, np.nan)
            where = np.nan if scores.at is None else scores.at
            cells = (where, scores.truth, bias.value, bias.stderr, scores.mse[method], covered)
            shown = (number(np.ravel(x)[at], 3) for x in np.broadcast_arrays(*cells))
            rows.append([method, *shown])
        what = f"P(T <= t) at {len(places)} of {len(self.times)} times"
        if not len(self.times):
            what = f"the {quantity}"
            rows = [row[:1] + row[2:] for row in rows]
        title = (
            f"Study of {self.settings['model']}: {self.replications:,} replications of "
            f"{self.settings['cycles']:,} cycles{progress_note(self)}\nScores for {what}; to_frame() has all"
        )
        return title, rows, self.warnings


def main_quantity(study: Study) -> str:
    """Return the quantity to show if only one can be."""
    if len(study.times):
        return "cdf"
    return "unavailability" if study.settings.get("unavailability") else "mean"


def progress_note(study: Study) -> str:
    """Words to add where it is shown, if it is the checkpoint of a run that did not end."""
    wanted = study._header.get("wanted", 0)
    if study.replications >= wanted:
        return ""
    return f" (unfinished: {wanted:,} replications were asked for)"


def score_rows(study: Study) -> Rows:
    """A row for each quantity, method and time or probability."""
    rows = []
    for quantity in QUANTITIES:
        scores = getattr(study, quantity)
        for method in scores.bias:
            table = {"at": np.nan if scores.at is None else scores.at, "truth": scores.truth}
            for metric in METRICS:
                scored = method in getattr(scores, metric)
                found = scores.interval(metric, method) if scored else None
                for field in INTERVAL:
                    name = metric if field == "value" else f"{metric}_{field}"
                    table[name] = getattr(found, field, np.nan)
            failed = sum(study.failures[method].values())
            counts = {"replications": study.replications, "failed": failed}
            for values in np.column_stack(np.broadcast_arrays(*table.values())).tolist():
                numbers = dict(zip(table, values, strict=True))
                rows.append({"quantity": quantity, "method": method, **numbers, **counts})
    return rows
