"""What `rj.sensitivity` returns, and how the groups' slopes make it up."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from regenjax.basics.display import Summary, number
from regenjax.basics.extras import Rows, to_frame
from regenjax.calls.sensitivity.slopes import Request, Slopes
from regenjax.checks.warning import WarningText
from regenjax.estimators.interval import Estimate, positive_estimate
from regenjax.models.base import Parameter


@dataclasses.dataclass(frozen=True, repr=False)
class Sensitivity(Summary):
    """Derivatives with respect to a model's parameters, with their errors.

    Attributes:
        mean, cdf, quantile: for each parameter by name, the derivative as an `Estimate`. Its shape
            is that of the times or probabilities, followed by the parameter's own.
        unavailability: the same for the long-run share of time in the target, if that was asked for.
        times, quantiles: where they were taken.
        warnings: reasons not to trust them.
    """

    mean: dict[str, Estimate]
    cdf: dict[str, Estimate]
    quantile: dict[str, Estimate]
    times: np.ndarray
    quantiles: np.ndarray
    warnings: list[WarningText]
    _rows: Rows
    unavailability: dict[str, Estimate] = dataclasses.field(default_factory=dict)

    def to_frame(self) -> Any:
        """Return a pandas data frame, with elasticities: the per cent of change for one per cent."""
        return to_frame(self._rows)

    def _summary(self) -> tuple[str, list[list[str]], list[WarningText]]:
        names = ("derivative", "stderr", "elasticity", "elasticity_stderr")
        quantity = _main_quantity(self)
        largest = ranked(self, quantity)[:10]
        rows = [[row["parameter"], *(number(row[name], 3) for name in names)] for row in largest]
        header = ["parameter", "derivative", "std. error", "elasticity", "std. error"]
        return (
            f"Sensitivity of the {quantity}, largest elasticities first",
            [header, *rows],
            self.warnings,
        )


def ranked(found: Sensitivity, quantity: str = "mean", at: float | None = None) -> Rows:
    """Return the rows for one question, by default the first, with the largest elasticities first."""
    rows = [x for x in found._rows if x["quantity"] == quantity and not np.isnan(x["derivative"])]
    at = rows[0]["at"] if rows and at is None else at
    rows = [x for x in rows if np.isnan(x["at"]) or x["at"] == at]
    return sorted(rows, key=lambda row: -abs(row["elasticity"]))


def _main_quantity(found: Sensitivity) -> str:
    return "unavailability" if found.unavailability else "mean"


def largest_elasticity(found: Sensitivity) -> Estimate:
    """Return the size of the largest elasticity of the main quantity; or NaN, if there is none."""
    rows = ranked(found, _main_quantity(found))
    if not rows:
        return positive_estimate(np.nan, np.nan, 1.0)
    return positive_estimate(abs(rows[0]["elasticity"]), rows[0]["elasticity_stderr"], 1.0)


class _Pooled(NamedTuple):
    """By question and by number: a derivative over the answer itself, with its errors."""

    slope: np.ndarray
    stderr: np.ndarray
    """For the derivative."""
    log_stderr: np.ndarray
    """For the elasticity, which is a ratio to the answer, whose error largely cancels."""


def _pooled(values: np.ndarray, of_log: np.ndarray, left_out: float) -> _Pooled:
    root_of_count = np.sqrt(len(values))
    ratios = (values / values.mean(axis=0))[..., None]
    by_group = of_log.reshape(*values.shape, -1) * ratios
    slope = by_group.mean(axis=0)
    spread = by_group.std(axis=0, ddof=1) / root_of_count
    # Each group has a bias of about its relative variance, which averaging does not remove. It
    # exceeds the spread where a derivative is stationary, as the cdf's is at the mean.
    bias = slope * ratios.var(axis=0, ddof=1)
    log_spread = (by_group - slope * ratios).std(axis=0, ddof=1) / root_of_count
    unexplored = slope * left_out
    stderr = np.hypot(np.hypot(spread, bias), unexplored)
    return _Pooled(slope, stderr, np.hypot(log_spread, unexplored))


def _rows_of(
    parameter: Parameter, pooled: _Pooled, questions: list[tuple[str, float]], answers: np.ndarray
) -> Rows:
    rows = []
    for j, (label, value) in enumerate(zip(parameter.labels, parameter.value.ravel(), strict=True)):
        scale = 1 if parameter.is_log else value
        for i, (quantity, at) in enumerate(questions):
            row = {
                "quantity": quantity,
                "at": at,
                "parameter": label,
                "parameter_value": value,
                "derivative": pooled.slope[i, j] * answers[i],
                "stderr": pooled.stderr[i, j] * answers[i],
                "elasticity": pooled.slope[i, j] * scale,
                "elasticity_stderr": pooled.log_stderr[i, j] * abs(scale),
            }
            rows.append(row)
    return rows


def summarise(
    parameters: list[Parameter], slopes: Slopes, request: Request, level: float, left_out: float
) -> Sensitivity:
    """Return the estimates by quantity and parameter, with no warnings yet."""
    times = request.times
    levels = request.levels
    questions = [("mean", np.nan), *(("cdf", t) for t in times), *(("quantile", q) for q in levels)]
    spans: dict[str, int | slice] = {
        "mean": 0,
        "cdf": slice(1, 1 + len(times)),
        "quantile": slice(1 + len(times), len(questions)),
    }
    if slopes.values.shape[1] > len(questions):
        questions.append(("unavailability", np.nan))
        spans["unavailability"] = -1
    reach = -scipy.special.stdtrit(len(slopes.values) - 1, (1 - level) / 2)
    answers = slopes.values.mean(axis=0)
    found: dict[str, dict[str, Estimate]] = {name: {} for name in (*spans, "unavailability")}
    rows = []
    for parameter, of_log in zip(parameters, slopes.of_logs, strict=True):
        pooled = _pooled(slopes.values, of_log, left_out)
        shape = (len(questions), *parameter.value.shape)
        value = (pooled.slope * answers[:, None]).reshape(shape)
        stderr = (pooled.stderr * answers[:, None]).reshape(shape)
        fields = (value, stderr, value - reach * stderr, value + reach * stderr)
        for quantity, span in spans.items():
            found[quantity][parameter.name] = Estimate(*(field[span] for field in fields))
        rows += _rows_of(parameter, pooled, questions, answers)
    return Sensitivity(
        mean=found["mean"],
        cdf=found["cdf"],
        quantile=found["quantile"],
        unavailability=found["unavailability"],
        times=times,
        quantiles=levels,
        warnings=[],
        _rows=rows,
    )
