"""What `rj.sensitivity` returns, and how the groups' slopes make it up."""

import dataclasses
from typing import Any

import numpy as np
import scipy.special

from regenjax.basics.display import Summary, number
from regenjax.basics.extras import Rows, to_frame
from regenjax.calls.sensitivity.slopes import GROUPS, Request, Slopes
from regenjax.checks.warning import WarningText
from regenjax.estimators.interval import Estimate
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
        """A pandas data frame, with elasticities: the per cent of change for one per cent."""
        return to_frame(self._rows)

    def _summary(self) -> tuple[str, list[list[str]], list[WarningText]]:
        names = ("derivative", "stderr", "elasticity", "elasticity_stderr")
        quantity = "unavailability" if self.unavailability else "mean"
        largest = ranked(self, quantity)[:10]
        rows = [[row["parameter"], *(number(row[name], 3) for name in names)] for row in largest]
        header = ["parameter", "derivative", "std. error", "elasticity", "std. error"]
        return (
            f"Sensitivity of the {quantity}, largest elasticities first",
            [header, *rows],
            self.warnings,
        )


def ranked(found: Sensitivity, quantity: str = "mean", at: float | None = None) -> Rows:
    """The rows for one question, by default the first, with the largest elasticities first."""
    rows = [x for x in found._rows if x["quantity"] == quantity and not np.isnan(x["derivative"])]
    at = rows[0]["at"] if rows and at is None else at
    rows = [x for x in rows if np.isnan(x["at"]) or x["at"] == at]
    return sorted(rows, key=lambda row: -abs(row["elasticity"]))


def summarise(
    parameters: list[Parameter],
    slopes: Slopes,
    request: Request,
    level: float,
    warnings: Any,
    left_out: float,
) -> Sensitivity:
    """Estimates by quantity and parameter, and the same as rows."""
    values = slopes.values
    times = request.times
    levels = request.levels
    reach = -scipy.special.stdtrit(GROUPS - 1, (1 - level) / 2)
    questions = [("mean", np.nan), *(("cdf", t) for t in times), *(("quantile", q) for q in levels)]
    spans: dict[str, Any] = {
        "mean": 0,
        "cdf": slice(1, 1 + len(times)),
        "quantile": slice(1 + len(times), len(questions)),
    }
    if values.shape[1] > len(questions):
        questions = [*questions, ("unavailability", np.nan)]
        spans["unavailability"] = -1
    found: dict[str, Any] = {name: {} for name in spans}
    rows = []
    centre = values.mean(axis=0)
    for parameter, slope in zip(parameters, slopes.of_logs, strict=True):
        relative = slope.reshape(*values.shape, -1) * (values / centre)[..., None]
        mean = relative.mean(axis=0)
        stderr = relative.std(axis=0, ddof=1) / np.sqrt(GROUPS)
        # Each group has a bias of about its relative variance, which averaging does not remove. It
        # exceeds the spread where a derivative is stationary, as the cdf's is at the mean.
        stderr = np.hypot(stderr, mean * np.var(values / centre, axis=0, ddof=1)[:, None])
        stderr = np.hypot(stderr, mean * left_out)
        # An elasticity is a ratio to the estimate itself, whose error largely cancels.
        gaps = relative - mean * (values / centre)[..., None]
        log_stderr = np.hypot(gaps.std(axis=0, ddof=1) / np.sqrt(GROUPS), mean * left_out)
        parts = [
            (x * centre[:, None]).reshape(-1, *parameter.value.shape)
            for x in (mean, stderr, mean - reach * stderr, mean + reach * stderr)
        ]
        for quantity, span in spans.items():
            found[quantity][parameter.name] = Estimate(*(part[span] for part in parts))
        rows += [
            {
                "quantity": quantity,
                "at": at,
                "parameter": label,
                "parameter_value": x,
                "derivative": mean[i, j] * centre[i],
                "stderr": stderr[i, j] * centre[i],
                "elasticity": mean[i, j] * (1 if parameter.is_log else x),
                "elasticity_stderr": log_stderr[i, j] * (1 if parameter.is_log else abs(x)),
            }
            for j, (label, x) in enumerate(
                zip(parameter.labels, parameter.value.ravel(), strict=True)
            )
            for i, (quantity, at) in enumerate(questions)
        ]
    return Sensitivity(**found, times=times, quantiles=levels, warnings=warnings, _rows=rows)
