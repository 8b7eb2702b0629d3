"""The commands' output: one dictionary, shown as JSON or as a table."""

import json
import math
from typing import Any

import numpy as np

from regenjax.basics.display import interval_cells, number, table
from regenjax.basics.laws.report import INTERVAL, LONG_RUN
from regenjax.basics.version import __version__
from regenjax.checks.warning import kinds_of

FORMAT_VERSION = 1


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

    heading = {"version": FORMAT_VERSION, "regenjax": __version__}
    if "warnings" in report:
        report = report | {"warning_kinds": kinds_of(report["warnings"])}
    return json.dumps(plain(heading | report), indent=2, allow_nan=False)


def rows_table(rows: list[dict[str, Any]]) -> str:
    """Rows with the same keys, for people."""

    def cell(name: str, value: Any) -> str:
        rough = any(word in name for word in ("err", "bias", "mse", "coverage", "WNRV"))
        return value if isinstance(value, str) else number(value, 3 if rough else 5)

    names = list(rows[0]) if rows else ["no estimates"]
    return table([names, *([cell(name, row[name]) for name in names] for row in rows)])


def _cells(entry: Any) -> list[str]:
    entry = entry if isinstance(entry, dict) else {"value": entry}
    if "stderr" not in entry:
        return [number(entry["value"], 8)]
    return interval_cells(*(entry[name] for name in INTERVAL))


def _header(report: dict[str, Any]) -> list[str]:
    if "level" not in report:
        return ["", "exact"]
    level = f"{100 * report['level']:g}%"
    return ["", "estimate", "std. error", f"{level} low", f"{level} high"]


def long_run_table(report: dict[str, Any]) -> str:
    """The measures of `long_run_report`, for people."""
    return table([_header(report), *([label, *_cells(report[x])] for x, label in LONG_RUN.items())])


def law_table(report: dict[str, Any]) -> str:
    """The quantities of `law_report`, for people."""
    single = {"reach_probability": "P(ever reached)", "mean": "mean"}
    rows = [_header(report)]
    rows += [
        [label, *_cells(report[x])] for x, label in single.items() if report.get(x) is not None
    ]
    for below, above in zip(report["cdf"], report["sf"], strict=True):
        rows.append([f"P(T <= {_short(below['t'])})", *_cells(below)])
        if above["value"] < 1e-3:
            rows.append([f"P(T > {_short(above['t'])})", *_cells(above)])
    rows += [[f"quantile {_short(entry['q'])}", *_cells(entry)] for entry in report["quantile"]]
    rows += [[f"CTE {_short(entry['q'])}", *_cells(entry)] for entry in report["cte"]]
    note = ", and CTE q is E[T | T > quantile q]" * bool(report["cte"])
    if report.get("given_reached"):
        rest = "All but the first row" if "reach_probability" in report else "These"
        note += f". {rest} are of the runs that reach it"
    elif "given_reached" in report:
        note += ". It may be missed, so the mean is infinite. For the runs that reach it, add --given-reached"
    elif report.get("horizon") and report["mean"] is None:
        note += f". Nothing is known of it beyond the horizon, {_short(report['horizon'])}"
    return f"{table(rows)}\n\nT is the time to the target{note}."


def _short(x: float) -> str:
    """A user's number, as briefly as it can be written in full."""
    return f"{x:g}" if float(f"{x:g}") == x else repr(x).removesuffix(".0")
