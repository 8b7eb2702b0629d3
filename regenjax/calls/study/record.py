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
from regenjax.calls.study.scores import METRICS, SERIES_COUNT, Scores, series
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
"""Why a replication gave no estimate, by its status."""


def environment() -> dict[str, str]:
    """Return the versions and the device, on which a seed's draws depend.

    A change in rounding can reorder a table's equally likely paths.
    """
    device = f"{platform.machine()} {jax.devices()[0].device_kind}"
    return archive.versions() | {"device": device}


class Study(Summary):
    """The findings of many independent replications.

    Attributes:
        cdf, mean, quantile, cte, unavailability: the `Scores` of each quantity. One that was not
            asked for has no methods.
        bias, variance, mse, coverage: those of `cdf`; for each method, an array over `times`.
        failures: for each method, how many replications gave no estimate, by reason. They are
            left out of its scores.
        warnings: reasons not to trust it, in plain words.
        methods, times, quantiles: those that were scored.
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
        """Return a study with these settings, warnings and true values, and no replications yet."""
        methods = len(settings["methods"])
        methods_and_pairs = methods * (methods + 1) // 2
        zeros = np.zeros((SERIES_COUNT, methods_and_pairs, len(truth)))
        header = {
            "settings": settings,
            "notes": notes,
            "replications": 0,
            "seconds": 0.0,
            "environment": environment(),
            "kinds": [note.kind for note in notes],
        }
        statuses = np.zeros((methods, 1 + len(REASONS)), int)
        arrays = dict.fromkeys(Moments._fields, zeros) | {"truth": truth, "statuses": statuses}
        return cls(header, arrays)

    def _after(self, outcome: Outcome, seconds: float) -> "Study":
        """Return the study with more replications. This one stays as it is, so Ctrl-C cannot tear it."""
        with np.errstate(over="ignore", invalid="ignore"):
            moments = self._moments.merge(series(outcome, self._arrays["truth"]))
        arrays = moments._asdict()
        codes = np.arange(1 + len(REASONS))
        counted = (outcome.status[..., None] == codes).sum(axis=0)
        so_far = self._arrays["statuses"]
        unknown = len(codes) - so_far.shape[1]  # an older file knows fewer reasons
        arrays["statuses"] = np.pad(so_far, ((0, 0), (0, unknown))) + counted
        arrays["first"] = self._arrays.get("first", outcome.value[0])
        progress = {
            "replications": self.replications + len(outcome.value),
            "seconds": self.seconds + seconds,
        }
        return Study(self._header | progress, self._arrays | arrays)

    def _continued_here(self, first: np.ndarray) -> "Study":
        """Return the same study, noting what replication 0 gives in this environment."""
        return Study(self._header | {"environment": environment()}, self._arrays | {"first": first})

    def _aiming_at(self, replications: int) -> "Study":
        """Return the same study, noting how many replications were asked for."""
        return Study(self._header | {"wanted": replications}, self._arrays)

    @property
    def _notes(self) -> list[WarningText]:
        """The warnings that are stored, which are all but those about failed replications."""
        return restored(self._header["notes"], self._header.get("kinds"))

    def _noting(self, more: list[WarningText]) -> "Study":
        """Return the same study, with any of these warnings that it lacks."""
        notes = list(dict.fromkeys(self._notes + more))
        kinds = [note.kind for note in notes]
        return Study(self._header | {"notes": notes, "kinds": kinds}, self._arrays)

    def _scores(self, quantity: str) -> Scores:
        """Return the scores in one quantity's columns. Those of a single number have no axis for it."""
        truth = self._arrays["truth"]
        span: slice | int = self._spans[quantity]
        at: np.ndarray | None = self.times if quantity == "cdf" else self.quantiles
        if quantity in SINGLE:
            at = None
            places = range(len(truth))[self._spans[quantity]]
            if places:
                span = places[0]
        moments = Moments(*(x[..., span] for x in self._moments))
        return Scores(self.methods, at, truth[span], moments)

    @functools.cached_property
    def cdf(self) -> Scores:
        """The scores of P(T <= t), at each of the `times`."""
        return self._scores("cdf")

    @functools.cached_property
    def mean(self) -> Scores:
        """The scores of E[T]."""
        return self._scores("mean")

    @functools.cached_property
    def quantile(self) -> Scores:
        """The scores of the quantile, at each of the probabilities in `quantiles`."""
        return self._scores("quantile")

    @functools.cached_property
    def cte(self) -> Scores:
        """The scores of the conditional tail expectation, at each of the same probabilities."""
        return self._scores("cte")

    @functools.cached_property
    def unavailability(self) -> Scores:
        """The scores of the long-run share of the time that is spent in the target."""
        return self._scores("unavailability")

    @property
    def bias(self) -> dict[str, np.ndarray]:
        """Each method's mean error in the cdf."""
        return self.cdf.bias

    @property
    def variance(self) -> dict[str, np.ndarray]:
        """The variance of each method's cdf, over the replications."""
        return self.cdf.variance

    @property
    def mse(self) -> dict[str, np.ndarray]:
        """Each method's mean squared error in the cdf."""
        return self.cdf.mse

    @property
    def coverage(self) -> dict[str, np.ndarray]:
        """The share of the replications in which each method's interval held the true cdf."""
        return self.cdf.coverage

    @property
    def failures(self) -> dict[str, dict[str, int]]:
        """For each method, how many replications gave no estimate, by reason."""
        return {
            method: {REASONS[code]: int(n) for code, n in enumerate(counts) if n and code != OK}
            for method, counts in zip(self.methods, self._arrays["statuses"], strict=True)
        }

    @property
    def warnings(self) -> list[WarningText]:
        """Reasons not to trust the study, in plain words."""
        return self._notes + warnings_about(Replications(self.replications, self.failures))

    def to_frame(self) -> Any:
        """Return a pandas data frame, with a row for each quantity, method and time or probability."""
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
        """Return a saved study, or the one in a checkpoint."""
        return cls._unpack(archive.read_bytes(path), path)

    def _summary(self) -> tuple[str, list[list[str]], list[WarningText]]:
        quantity = main_quantity(self)
        scores = getattr(self, quantity)
        order = np.argsort(self.times) if len(self.times) else [0]
        first_middle_last = [order[0], order[len(order) // 2], order[-1]]
        places = list(dict.fromkeys(first_middle_last))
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
    """Return words that say that a study is unfinished, or an empty text if it is not."""
    wanted = study._header.get("wanted", 0)
    if study.replications >= wanted:
        return ""
    return f" (unfinished: {wanted:,} replications were asked for)"


def _score_columns(scores: Scores, method: str) -> dict[str, np.ndarray | float]:
    """Return one method's scores and their intervals, by column. One that it lacks is NaN."""
    table: dict[str, np.ndarray | float] = {
        "at": np.nan if scores.at is None else scores.at,
        "truth": scores.truth,
    }
    for metric in METRICS:
        is_scored = method in getattr(scores, metric)
        found = scores.interval(metric, method) if is_scored else None
        for field in INTERVAL:
            name = metric if field == "value" else f"{metric}_{field}"
            table[name] = getattr(found, field, np.nan)
    return table


def score_rows(study: Study) -> Rows:
    """Return a row for each quantity, method and time or probability."""
    rows = []
    for quantity in QUANTITIES:
        scores = getattr(study, quantity)
        for method in scores.bias:
            table = _score_columns(scores, method)
            failed = sum(study.failures[method].values())
            counts = {"replications": study.replications, "failed": failed}
            for values in np.column_stack(np.broadcast_arrays(*table.values())).tolist():
                numbers = dict(zip(table, values, strict=True))
                rows.append({"quantity": quantity, "method": method, **numbers, **counts})
    return rows
