"""The five quantities of a `Result` or an `ExactLaw`, as plain data."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from regenjax.basics.extras import Rows

Report = dict[str, Any]
"""Nested plain data, as in JSON."""
AnyLaw: TypeAlias = Any
"""A `Result` or an `ExactLaw`. Both lie above this folder, and their methods take different options."""
DEFAULT_LEVELS: tuple[float, ...] = (0.1, 0.5, 0.9)
"""Without probabilities from the user, quantiles and CTEs are shown at these."""
DEFAULT_MULTIPLES = (0.01, 0.1, 1.0, 3.0)
"""Without times from the user, the cdf is shown at about these multiples of the mean."""
INTERVAL = ("value", "stderr", "low", "high")
"""The fields of an estimate. An exact answer has only the first."""
LONG_RUN = {
    "unavailability": "unavailability",
    "frequency": "entries per unit of time",
    "mean_down_time": "mean down time",
}
"""The long-run measures, and what tables call them."""


def infinite(what: str, reached: float, missed: float, cause: str = "") -> ValueError:
    """Return the error for a question that has no finite answer, since the target may be missed."""
    chance = f"{reached:.4g}" if missed > 1e-3 or not missed > 0 else f"1 - {missed:.3g}"
    return ValueError(
        f"The {what} is infinite, since the target is not certain to be reached: it is reached with "
        f"probability {chance}.{cause} Ask for the cdf or reach_probability(); or, for the runs that "
        "do reach it, pass given_reached=True (--given-reached)."
    )


def default_times(mean: float, discrete: bool) -> list[float]:
    """Return round times on the scale of the mean."""
    times = [float(f"{multiple * mean:.2g}") for multiple in DEFAULT_MULTIPLES]
    return sorted({float(math.ceil(t)) if discrete else t for t in times})


def _fields(answer: object, index: int | tuple[()] = ()) -> dict[str, float]:
    """Return the numbers of an estimate or an exact answer; or those at one index of it."""
    if hasattr(answer, "stderr"):
        return {name: float(np.asarray(getattr(answer, name))[index]) for name in INTERVAL}
    return {"value": float(np.asarray(answer)[index])}


def _entry(answer: object) -> object:
    """Return an estimate as its fields, and an exact answer as the number that it is."""
    return _fields(answer) if hasattr(answer, "stderr") else answer


def law_report(
    law: AnyLaw,
    times: ArrayLike,
    levels: ArrayLike,
    discrete: bool,
    may_miss: bool = False,
    **options: object,
) -> Report:
    """Return a law's mean, its cdf and sf at `times`, and its quantiles and CTEs at `levels`.

    This is the layout that the commands print. `options` go to each of the law's methods. If the
    target `may_miss`, what is infinite and was not asked for is left out.
    """
    mean = law.mean(**options | {"given_reached": True})
    report: Report = {"mean": _entry(mean)}
    default_levels = list(DEFAULT_LEVELS)
    given_reached = bool(options.get("given_reached"))
    mean_is_infinite = may_miss and not given_reached
    if may_miss:
        confidence = {"level": options["level"]} if "level" in options else {}
        reach = law.reach_probability(**confidence)
        report["reach_probability"] = _entry(reach)
        report["given_reached"] = given_reached
    if mean_is_infinite:
        report["mean"] = None
        surely_reached = getattr(reach, "low", reach)
        default_levels = [q for q in default_levels if q < surely_reached]
    shown_times = np.ravel(times).tolist() or default_times(float(mean), discrete)
    shown_levels = np.ravel(levels).tolist() or default_levels
    report["cdf"] = entries(law, "cdf", "t", shown_times, options)
    report["sf"] = entries(law, "sf", "t", shown_times, options)
    report["quantile"] = entries(law, "quantile", "q", shown_levels, options)
    report["cte"] = [] if mean_is_infinite else entries(law, "cte", "q", shown_levels, options)
    return report


def report_up_to(
    horizon: float,
    law: AnyLaw,
    times: ArrayLike,
    levels: ArrayLike,
    discrete: bool,
    **options: object,
) -> Report:
    """Return the same as `law_report`, for a law known up to a horizon. It has no mean and no CTE."""
    defaults = np.multiply(horizon, (0.25, 0.5, 1.0))
    if discrete:
        defaults = np.floor(defaults)
    shown_times = np.ravel(times).tolist() or np.unique(defaults).tolist()
    return {
        "mean": None,
        "horizon": horizon,
        "cdf": entries(law, "cdf", "t", shown_times, options),
        "sf": entries(law, "sf", "t", shown_times, options),
        "quantile": entries(law, "quantile", "q", np.ravel(levels).tolist(), options),
        "cte": [],
    }


def entries(
    law: AnyLaw, quantity: str, name: str, points: Sequence[float], options: Mapping[str, object]
) -> Rows:
    """Return a row for one quantity at each of the points, whose column has this `name`."""
    if not points:
        return []
    answer = getattr(law, quantity)(points, **options)
    return [{name: point, **_fields(answer, index)} for index, point in enumerate(points)]


def _as_fields(entry: dict[str, float] | float) -> dict[str, float]:
    return entry if isinstance(entry, dict) else {"value": entry}


def _row(quantity: str, entry: dict[str, float]) -> dict[str, object]:
    at = entry.get("t", entry.get("q", math.nan))
    numbers = {name: entry[name] for name in INTERVAL if name in entry}
    return {"quantity": quantity, "at": at, **numbers}


def law_rows(report: Report) -> Rows:
    """Return a `law_report` as a table. Quantities of only the runs that reach the target say so."""
    suffix = "_given_reached" if report.get("given_reached") else ""
    rows = []
    if report.get("reach_probability") is not None:
        rows.append(_row("reach_probability", _as_fields(report["reach_probability"])))
    if report.get("mean") is not None:
        rows.append(_row(f"mean{suffix}", _as_fields(report["mean"])))
    for quantity in ("cdf", "sf", "quantile", "cte"):
        rows += [_row(quantity + suffix, entry) for entry in report[quantity]]
    return rows


def long_run_report(found: object, **options: object) -> Report:
    """Return the three long-run measures. Estimates are dictionaries, and exact ones are numbers."""
    return {name: _entry(getattr(found, name)(**options)) for name in LONG_RUN}


def long_run_rows(report: Report) -> Rows:
    """Return a `long_run_report` as a table, with a row for each measure."""
    return [{"quantity": name, **_as_fields(report[name])} for name in LONG_RUN]
