"""The commands' output: one dictionary, shown as JSON or as a table."""

import json
import math
from typing import Any

import numpy as np

import regenjax
from regenjax._display import number, table

FORMAT_VERSION = 1
DEFAULT_LEVELS = (0.1, 0.5, 0.9)
DEFAULT_MULTIPLES = (0.01, 0.1, 1.0, 3.0)
"""Without times from the user, the cdf is shown at about these multiples of the mean."""
INTERVAL = ("value", "stderr", "low", "high")


def default_times(mean: float, discrete: bool) -> list[float]:
    """Round times on the scale of the mean."""
    times = [float(f"{multiple * mean:.2g}") for multiple in DEFAULT_MULTIPLES]
    return sorted({float(math.ceil(t)) if discrete else t for t in times})


def _fields(answer: Any, index: Any = ()) -> dict[str, float]:
    if isinstance(answer, regenjax.Estimate):
        return {name: float(np.asarray(getattr(answer, name))[index]) for name in INTERVAL}
    return {"value": float(np.asarray(answer)[index])}


def law_report(law: Any, times: Any, levels: Any, discrete: bool, **options: Any) -> dict[str, Any]:
    """The five quantities of a `Result` or an `ExactLaw`. `options` go to each call."""
    mean = law.mean(**options)
    times = np.ravel(times).tolist() or default_times(float(mean), discrete)
    levels = np.ravel(levels).tolist() or list(DEFAULT_LEVELS)
    report: dict[str, Any] = {
        "mean": _fields(mean) if isinstance(mean, regenjax.Estimate) else mean
    }
    for quantity, name, points in (
        ("cdf", "t", times),
        ("sf", "t", times),
        ("quantile", "q", levels),
        ("cte", "q", levels),
    ):
        answer = getattr(law, quantity)(points, **options)
        report[quantity] = [{name: x, **_fields(answer, i)} for i, x in enumerate(points)]
    return report


def law_rows(result: Any, *questions: Any, **options: Any) -> list[dict[str, Any]]:
    """A result's `law_report`, a number to a row."""
    return [
        {"quantity": quantity, "at": entry.get("t", entry.get("q", math.nan))}
        | {name: entry[name] for name in INTERVAL}
        for quantity, entries in law_report(result, *questions, **options).items()
        for entry in ([entries] if quantity == "mean" else entries)
    ]


def as_json(report: dict[str, Any]) -> str:
    """Strict JSON, in which a number that is not finite is null."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    heading = {"version": FORMAT_VERSION, "regenjax": regenjax.__version__}
    return json.dumps(plain(heading | report), indent=2, allow_nan=False)


def rows_table(rows: list[dict[str, Any]]) -> str:
    """Rows with the same keys, for people."""

    def cell(name: str, value: Any) -> str:
        rough = any(word in name for word in ("err", "bias", "mse", "coverage", "WNRV"))
        return value if isinstance(value, str) else number(value, 3 if rough else 5)

    names = list(rows[0]) if rows else ["no estimates"]
    return table([names, *([cell(name, row[name]) for name in names] for row in rows)])


def _cells(entry: dict[str, float]) -> list[str]:
    """A value and its interval, to as many digits as the error warrants."""
    value, stderr = entry["value"], entry.get("stderr")
    if stderr is None:
        return [f"{value:.8g}"]
    digits = 2 + math.log10(abs(value) / stderr) if value and 0 < stderr < math.inf else 3
    digits = int(min(max(digits + 0.5, 3), 10))
    shown = [f"{entry[name]:#.{digits}g}".rstrip(".") for name in ("value", "low", "high")]
    return [shown[0], f"{stderr:.2g}", *shown[1:]]


def law_table(report: dict[str, Any]) -> str:
    """The quantities of `law_report`, for people."""
    exact = not isinstance(report["mean"], dict)
    level = "" if exact else f"{100 * report['level']:g}% "
    rows = [
        ["", "exact"] if exact else ["", "estimate", "std. error", f"{level}low", f"{level}high"]
    ]
    rows.append(["mean", *_cells({"value": report["mean"]} if exact else report["mean"])])
    for below, above in zip(report["cdf"], report["sf"], strict=True):
        rows.append([f"P(T <= {_short(below['t'])})", *_cells(below)])
        if above["value"] < 1e-3:
            rows.append([f"P(T > {_short(above['t'])})", *_cells(above)])
    rows += [[f"quantile {_short(entry['q'])}", *_cells(entry)] for entry in report["quantile"]]
    rows += [[f"CTE {_short(entry['q'])}", *_cells(entry)] for entry in report["cte"]]
    return table(rows)


def _short(x: float) -> str:
    """A user's number, as briefly as it can be written in full."""
    return f"{x:g}" if float(f"{x:g}") == x else repr(x).removesuffix(".0")
