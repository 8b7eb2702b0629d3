"""The five quantities of a `Result` or an `ExactLaw`, as plain data."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from regenjax.basics.extras import Rows

Report = dict[str, Any]
"""Nested plain data, as in JSON."""
DEFAULT_LEVELS: tuple[float, ...] = (0.1, 0.5, 0.9)
DEFAULT_MULTIPLES = (0.01, 0.1, 1.0, 3.0)
"""Without times from the user, the cdf is shown at about these multiples of the mean."""
INTERVAL = ("value", "stderr", "low", "high")
LONG_RUN = {
    "unavailability": "unavailability",
    "frequency": "entries per unit of time",
    "mean_down_time": "mean down time",
}
"""The long-run measures, and what tables call them."""


def infinite(what: str, reached: float, missed: float, cause: str = "") -> ValueError:
    """For a question that has no finite answer, since the target may be missed."""
    chance = f"{reached:.4g}" if missed > 1e-3 or not missed > 0 else f"1 - {missed:.3g}"
    return ValueError(
        f"The {what} is infinite, since the target is not certain to be reached: it is reached with "
        f"probability {chance}.{cause} Ask for the cdf or reach_probability(); or, for the runs that "
        "do reach it, pass given_reached=True (--given-reached)."
    )


def default_times(mean: float, discrete: bool) -> list[float]:
    """Round times on the scale of the mean."""
    times = [float(f"{multiple * mean:.2g}") for multiple in DEFAULT_MULTIPLES]
    return sorted({float(math.ceil(t)) if discrete else t for t in times})


def _fields(answer: Any, index: Any = ()) -> dict[str, float]:
    if hasattr(answer, "stderr"):
        return {name: float(np.asarray(getattr(answer, name))[index]) for name in INTERVAL}
    return {"value": float(np.asarray(answer)[index])}


def _entry(answer: Any) -> Any:
    return _fields(answer) if hasattr(answer, "stderr") else answer


def law_report(
    law: Any, times: Any, levels: Any, discrete: bool, may_miss: bool = False, **options: Any
) -> dict[str, Any]:
    """The commands' layout, in which an exact mean is a number. `options` go to each call.

    If the target `may_miss`, what is infinite and was not asked for is left out.
    """
    mean = law.mean(**options | {"given_reached": True})
    defaults = DEFAULT_LEVELS
    report: dict[str, Any] = {"mean": _entry(mean)}
    if may_miss:
        reach = law.reach_probability(**{x: options[x] for x in options if x == "level"})
        report |= {
            "reach_probability": _entry(reach),
            "given_reached": bool(options.get("given_reached")),
        }
    if endless := may_miss and not report["given_reached"]:
        report["mean"] = None
        defaults = tuple(q for q in defaults if q < getattr(reach, "low", reach))
    times = np.ravel(times).tolist() or default_times(float(mean), discrete)
    levels = np.ravel(levels).tolist() or list(defaults)
    for quantity, name, points in (
        ("cdf", "t", times),
        ("sf", "t", times),
        ("quantile", "q", levels),
        ("cte", "q", [] if endless else levels),
    ):
        report[quantity] = entries(law, quantity, name, points, options)
    return report


def report_up_to(
    horizon: float,
    law: object,
    times: ArrayLike,
    levels: ArrayLike,
    discrete: bool,
    **options: object,
) -> Report:
    """The same for a law that is known up to a horizon, and so has no mean and no CTE."""
    shares = np.multiply(horizon, (0.25, 0.5, 1.0))
    times = np.ravel(times).tolist() or np.unique(np.floor(shares) if discrete else shares).tolist()
    report: Report = {"mean": None, "horizon": horizon}
    report |= {name: entries(law, name, "t", times, options) for name in ("cdf", "sf")}
    return report | {
        "quantile": entries(law, "quantile", "q", np.ravel(levels).tolist(), options),
        "cte": [],
    }


def entries(law: Any, quantity: str, name: str, points: Any, options: dict[str, Any]) -> Rows:
    """One quantity of a report."""
    answer = getattr(law, quantity)(points, **options) if points else None
    return [{name: x, **_fields(answer, i)} for i, x in enumerate(points)]


def _as_fields(entry: Any) -> dict[str, float]:
    return entry if isinstance(entry, dict) else {"value": entry}


def law_rows(report: dict[str, Any]) -> Rows:
    """A `law_report`, a number to a row. Those of the runs that reach the target say so."""
    given = "_given_reached" * bool(report.get("given_reached"))
    single = [name for name in ("reach_probability", "mean") if report.get(name) is not None]
    listed = {name: [_as_fields(report[name])] for name in single}
    listed |= {name: report[name] for name in ("cdf", "sf", "quantile", "cte")}
    return [
        {
            "quantity": quantity + given * (quantity != "reach_probability"),
            "at": entry.get("t", entry.get("q", math.nan)),
        }
        | {name: entry[name] for name in INTERVAL if name in entry}
        for quantity, found in listed.items()
        for entry in found
    ]


def long_run_report(found: Any, **options: Any) -> dict[str, Any]:
    """The three long-run measures, of which exact ones are numbers."""
    return {name: _entry(getattr(found, name)(**options)) for name in LONG_RUN}


def long_run_rows(report: dict[str, Any]) -> Rows:
    """A `long_run_report`, a measure to a row."""
    return [{"quantity": name, **_as_fields(report[name])} for name in LONG_RUN]
